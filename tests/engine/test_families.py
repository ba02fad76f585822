"""Binary and count outcomes against a general-purpose optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

from tests.engine.dense import Model, codes, fit, table
from tvcm_engine import InputError
from tvcm_engine.simulation import scenario_2

TIMES = [0, 12, 30]


def outcome(family, subjects=60, seed=1):
    data, random = scenario_2(subjects, seed).data, np.random.default_rng(seed + 100)
    data["days"] = random.uniform(1, 4, len(data["y"]))
    predictor = np.sin(data["time"] / 6) + data["x1"] * (data["time"] / 20 - 1)
    data["y"] = (
        random.binomial(1, expit(predictor))
        if family == "binomial"
        else random.poisson(data["days"] * np.exp(predictor))
    )
    return data, {"covariates": ["x1"], "family": family, "exposure": "days" if family == "poisson" else None}


def maximise(model, family, offset, penalty, weights=None):
    """Return α̂, the means and their variances."""
    weights = model.w if weights is None else weights

    def moments(alpha):
        predictor = model.z @ alpha + offset
        if family == "binomial":
            return predictor, np.logaddexp(0, predictor), expit(predictor), expit(predictor) * expit(-predictor)
        return predictor, *[np.exp(predictor)] * 3

    found = minimize(
        lambda a: weights @ (moments(a)[1] - model.y * moments(a)[0]) + a @ penalty @ a / 2,
        np.zeros(model.size),
        jac=lambda a: model.z.T @ (weights * (moments(a)[2] - model.y)) + penalty @ a,
        hess=lambda a: model.z.T @ (model.z * (weights * moments(a)[3])[:, None]) + penalty,
        method="trust-exact",
        options={"gtol": 1e-11},
    )
    return found.x, *moments(found.x)[2:]


@pytest.mark.parametrize("smoothing", ["none", "reml"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_estimates_and_intervals(family, smoothing):
    data, options = outcome(family)
    options |= {"smoothing": smoothing, "basis": {"knots": 3, "kind": "bspline"}}
    fitted, model = fit(data, **options), Model(data, ["x1"], 3, centred=True, kind="bspline")
    root, offset = model.penalty_root(fitted), np.log(data["days"]) * (family == "poisson")
    alpha, mean, variance = maximise(model, family, offset, root.T @ root)
    assert_allclose(table(fitted.coefficients(times=TIMES), "estimate"), model.curves(TIMES, alpha), atol=1e-4)

    density = stats.bernoulli.logpmf(model.y, mean) if family == "binomial" else stats.poisson.logpmf(model.y, mean)
    effective = fitted.summary.effective_parameters
    assert fitted.summary.aic == pytest.approx(-2 * model.rows * model.w @ density + 2 * effective, rel=1e-6)

    # Intervals are those of the working regression at the estimate.
    model.y, model.w = model.z @ alpha + (model.y - mean) / variance, model.w * variance
    scale = 1 / model.rows if family == "binomial" else model.squares(alpha) / (model.rows - effective)
    inverse = model.inverse(root)
    robust = model.jackknife(root) + scale * inverse @ root.T @ root @ inverse
    for intervals, covariance in (("robust", robust), ("classical", scale * inverse)):
        found = fit(data, **options, intervals=intervals).coefficients(times=TIMES)
        assert_allclose(table(found, "se"), model.curves(TIMES, alpha, covariance)[1], rtol=1e-3)


@pytest.mark.parametrize("smoothing", ["reml", "pcv", "subject_cv"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_large_study_recovers_the_truth_and_the_bootstrap_agrees(family, smoothing):
    data, options = outcome(family, subjects=400)
    options |= {"smoothing": smoothing, "basis": {"max_knots": 3}}
    curves = fit(data, **options).coefficients(points=11)
    times = np.array(curves.times)
    assert np.abs((table(curves, "estimate") - [np.sin(times / 6), times / 20 - 1]) / table(curves, "se")).max() < 4
    resampled = fit(data, **options, method="bootstrap").coefficients(points=11)
    assert_allclose(table(resampled, "se"), table(curves, "se"), rtol=0.08)


def test_labels_say_which_is_the_event():
    data, options = outcome("binomial")
    expected = table(fit(data, **options).coefficients(), "estimate")
    for labels, event, sign, warned in (
        ([False, True], None, 1, False),
        (["no", "Yes"], None, 1, False),
        (["well", "ill"], "ill", 1, False),
        (["well", "ill"], None, -1, True),
        ([0, 1], 0, -1, False),
        ([1, 2], None, 1, True),
    ):
        fitted = fit(
            {**data, "y": [labels[one] for one in data["y"]]}, response={"column": "y", "event": event}, **options
        )
        assert_allclose(table(fitted.coefficients(), "estimate"), sign * expected, atol=1e-6)
        assert fitted.summary.event == str(labels[sign > 0]).replace("True", "1")
        assert ("event_assumed" in codes(fitted)) == warned


def test_ratios_and_predictions_on_the_response_scale():
    data, options = outcome("poisson")
    fitted = fit(data, **options)
    link, ratio = (fitted.coefficients(times=TIMES, scale=scale, band="simultaneous") for scale in ("link", "ratio"))
    for field in ("estimate", "lower", "upper"):
        assert_allclose(table(ratio, field), np.exp(table(link, field)))
    rates = fitted.predictions(data={"time": TIMES, "x1": [1] * 3})
    assert_allclose(rates.estimate, np.exp(table(link, "estimate").sum(axis=0)))
    assert codes(rates) == ["unit_exposure"]
    counts = fitted.predictions(data={"time": TIMES, "x1": [1] * 3, "days": [7] * 3})
    assert_allclose(counts.upper, 7 * np.array(rates.upper))

    data, options = outcome("binomial")
    fitted = fit(data, **options)
    risks = fitted.predictions(data={"time": TIMES, "x1": [0] * 3})
    assert_allclose(risks.lower, expit(fitted.coefficients(times=TIMES)["intercept"].lower))
    with pytest.raises(InputError, match="gaussian"):
        fitted.predictions(data={"time": TIMES, "x1": [0] * 3}, interval="prediction")


@pytest.mark.parametrize("smoothing", ["reml", "none", "pcv"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_group_without_events_is_separation(family, smoothing):
    data, options = outcome(family)
    data["y"][data["x1"] == 1] = 0
    with pytest.raises(InputError, match="'x1'") as caught:
        fit(data, **options, smoothing=smoothing, basis={"knots": 2})
    assert caught.value.code == "separation"


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("smoothing", ["reml", "none"])
def test_a_period_without_events_is_never_a_silent_huge_number(smoothing, seed):
    data, options = outcome("binomial", seed=seed)
    data["y"][data["time"] > 12] = 0
    try:
        fitted = fit(data, **options, smoothing=smoothing)
        found, largest = codes(fitted), np.abs(table(fitted.coefficients(), "estimate")).max()
    except InputError as error:
        found, largest = [error.code], np.inf
    assert largest < 12 or {"separation", "near_separation"} & set(found)

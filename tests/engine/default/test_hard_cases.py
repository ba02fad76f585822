"""Thin, long and degenerate studies must fit under every method, and give what can be told without a model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from tests.engine.default.studies import METHODS, WEEKS, baseline, figures, onset, p_values, trial, visits
from tests.engine.dense import codes, default_fit, rows_of
from tvcm_engine import InputError
from tvcm_engine.covariance.learning import _Likelihood

pytestmark = pytest.mark.filterwarnings("error")
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def assert_near_truth(fitted, *curves, times=WEEKS):
    """Return the standard errors, which the caller must bound for this to mean anything."""
    estimate, se, lower, upper = figures(fitted, times=times)
    assert np.abs((estimate - [curve(np.array(times)) for curve in curves]) / se).max() < 4
    assert ((lower < estimate) & (estimate < upper)).all()
    assert all(0 <= value <= 1 for test in fitted.tests().tests[:2] for value in p_values(test))
    return se


@every_method
def test_two_visits_give_the_arms_means(method):
    data = trial(1, 40, [0, 12], effect=onset)
    control, treated = data["y"].reshape(20, 2, 2).swapaxes(0, 1)
    estimate, se = figures(default_fit(data, covariates=["x"], method=method), times=[0, 12])[:2]
    assert np.abs((estimate - [control.mean(axis=0), (treated - control).mean(axis=0)]) / se).max() < 0.2
    assert_allclose(se[1], np.sqrt((control.var(axis=0, ddof=1) + treated.var(axis=0, ddof=1)) / 20), rtol=0.15)


@every_method
def test_one_row_a_subject(method):
    data = rows_of(trial(1, 320, effect=onset), 8 * np.arange(320) + np.arange(320) // 2 % 8)
    fitted = default_fit(data, covariates=["x"], method=method)
    assert np.median(assert_near_truth(fitted, baseline, onset)[1]) < 0.4  # that of one visit's difference of means
    assert fitted.summary.learned_covariance.parts == ["noise"]
    with pytest.raises(InputError, match="history"):
        fitted.predictions(data={"time": [2], "x": [0]}, history={"time": [0], "x": [0], "y": [9]})


@every_method
def test_ten_subjects(method):
    fitted = default_fit(trial(1, 10, effect=onset), covariates=["x"], method=method)
    assert assert_near_truth(fitted, baseline, onset).max() < 1.5  # A visit's difference of means has 0.8.
    assert "few_subjects" in codes(fitted)


@every_method
def test_two_subjects(method):
    data = trial(1, 2)
    fitted = default_fit(data, method=method)
    estimate, se = figures(fitted, times=WEEKS)[:2, 0]
    assert estimate.mean() == pytest.approx(data["y"].mean(), abs=0.3)
    assert 0 < se.min() <= se.max() < np.ptp(data["y"])
    assert "few_subjects" in codes(fitted)
    assert fitted.summary.intervals.degrees_of_freedom == pytest.approx(1)


@every_method
def test_thousands_of_rows_a_subject(method):
    fitted = default_fit(trial(1, 6, np.linspace(0, 12, 2100), level=0.1, slope=0.1), method=method)
    assert assert_near_truth(fitted, baseline).max() < 0.15  # Six subjects' own lines leave up to 0.06.


@every_method
@pytest.mark.parametrize("spread", [0, 1e-3])
def test_a_response_that_hardly_varies_at_baseline(method, spread):
    data = trial(1, effect=onset)
    data["y"][::8] = 10 + spread * np.random.default_rng(2).normal(size=60)
    fitted = default_fit(data, covariates=["x"], method=method)
    assert assert_near_truth(fitted, baseline, onset, times=WEEKS[1:]).max() < 0.5  # Differences of means have 0.3.
    estimate, se = figures(fitted, times=[0])[:2, :, 0]
    assert_allclose(estimate, [10, 0], atol=1e-3)
    assert se.max() < 0.01


@every_method
def test_a_perfect_fit(method):
    data = visits(30)
    fitted = default_fit(data | {"y": 3 + data["time"] / 2 - data["x"] * data["time"]}, covariates=["x"], method=method)
    times = np.linspace(0, 12, 25)
    found = figures(fitted, times=times)
    assert_allclose(found[[0, 2, 3]], [[3 + times / 2, -times]] * 3, atol=1e-3)


@pytest.mark.parametrize("times", [[0, 1, 2], WEEKS], ids=["3 visits", "8 visits"])
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_subjects_who_differ_in_level_alone(times, noise):
    for seed in range(3):
        data = trial(seed, 40, times, slope=0, noise=noise)
        data["y"] += 5 * np.sin(5 * data["time"] / times[-1])
        rows = data["y"].reshape(40, -1)
        estimate, se = figures(default_fit(data), times=times)[:2, 0]
        assert np.abs((estimate - rows.mean(axis=0)) / se).max() < 0.2
        assert_allclose(se, rows.std(axis=0, ddof=1) / np.sqrt(40), rtol=0.15)


def test_the_counts_of_four_subjects_keep_their_mean():
    data = visits(4, np.linspace(0, 1, 30))
    for seed in range(3):
        data["y"] = np.random.default_rng(seed).poisson(np.exp(np.sin(20 * data["time"]) + data["x"] * data["time"]))
        fitted = default_fit(data, covariates=["x"], family="poisson")
        assert np.mean(fitted.predictions(data=data).estimate) == pytest.approx(data["y"].mean(), rel=0.05)


@every_method
def test_many_covariates(method):
    data, names = trial(1, 100, [0, 1, 4, 12], effect=onset), [f"z{one}" for one in range(12)]
    data |= dict(zip(names, np.random.default_rng(2).normal(size=(12, 100))[:, data["id"]], strict=True))
    fitted = default_fit(data, covariates=["x", *names], method=method)
    assert assert_near_truth(fitted, baseline, onset, *[np.zeros_like] * 12, times=[0, 1, 4, 12]).max() < 0.5


@pytest.mark.parametrize("method", ["wls", "bootstrap"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_correlated_binary_and_count_outcomes(family, method):
    random, data = np.random.default_rng(1), visits(400)
    predictor = -0.5 + data["time"] / 12 + data["x"] * onset(data["time"]) / 2
    if family == "binomial":  # Half of the rows share their subject's uniform, which leaves each row's risk as it is.
        uniforms = np.where(random.random(3200) < 0.5, random.random(400)[data["id"]], random.random(3200))
        data["y"], options = uniforms < expit(predictor), {}
    else:
        data["days"], options = random.integers(1, 8, 3200), {"exposure": "days"}
        data["y"] = random.poisson(data["days"] * np.exp(predictor) * random.gamma(2, 0.5, 400)[data["id"]])
    fitted = default_fit(data, covariates=["x"], family=family, method=METHODS[method], **options)
    se = assert_near_truth(fitted, lambda time: time / 12 - 0.5, lambda time: onset(time) / 2)
    assert np.median(se[1]) < 0.21  # that of one visit's log odds ratio. Counts say more.
    assert fitted.summary.learned_covariance.correlation[0][-1] > 0.15
    assert not codes(fitted)


def test_a_basis_that_is_replaced_keeps_the_warning_of_a_simpler_covariance(monkeypatch):
    def fail(_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(_Likelihood, "derivatives", fail)
    time, random = np.tile([0, 0.25, 0.5, 1, 2, 4, 8, 24, 48], 30), np.random.default_rng(1)
    data = {"id": np.arange(270) // 9, "time": time, "y": np.exp(-time / 4) - np.exp(-3 * time)}
    data["y"] += random.normal(0, 0.05, 270)
    fitted = default_fit(data, covariates=[], penalty="curvature", covariance="learned")
    assert codes(fitted) == ["covariance_simplified", "basis_adapted"]


@every_method
def test_a_covariance_that_cannot_be_learned_gives_way_to_the_simple_one(method, monkeypatch):
    def fail(_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(_Likelihood, "derivatives", fail)
    data, model = trial(1, effect=onset), {"covariates": ["x"], "method": method}
    fitted = default_fit(data, **model)
    assert_allclose(figures(fitted), figures(default_fit(data, **model, covariance="simple")), rtol=1e-9)
    assert "covariance_simplified" in codes(fitted.coefficients())
    assert fitted.summary.learned_covariance is None
    assert_allclose(figures(type(fitted).from_bytes(fitted.to_bytes())), figures(fitted))

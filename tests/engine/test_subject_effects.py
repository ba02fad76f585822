"""Subject effects against dense generalised least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import softmax

from tests.engine.dense import Model, codes, fit, jackknife_covariance, raw_basis, rows_of, table
from tvcm_engine import InputError
from tvcm_engine.simulation import scenario_1, scenario_2, visit_schedule

TIMES = [0, 10, 40, 80]


def effect_functions(u, size):
    return np.ones((len(u), 1)) if size == 1 else raw_basis(np.asarray(u), None, 1, "bspline", degree=3)


def marginal_covariance(model, relative):
    effects = effect_functions(model.u, len(relative))
    return np.eye(model.rows) + (model.ids[:, None] == model.ids) * (effects @ relative @ effects.T)


def generalised(model, relative, penalty=0.0, keep=slice(None)):
    """Return α̂, A, the penalised sum of squares and log |V|, for unit weights."""
    spread, z, y = marginal_covariance(model, relative)[keep][:, keep], model.z[keep], model.y[keep]
    solved = np.linalg.solve(spread, np.column_stack([z, y]))
    system = z.T @ solved[:, :-1] + penalty
    alpha = np.linalg.solve(system, z.T @ solved[:, -1])
    return alpha, system, y @ solved[:, -1] - alpha @ z.T @ solved[:, -1], np.linalg.slogdet(spread)[1]


def restricted_score(model, relative):
    _, system, squares, log_spread = generalised(model, relative)
    return ((model.rows - model.size) * np.log(squares) + np.linalg.slogdet(system)[1] + log_spread) / 2


def relative_covariance(fitted):
    components = fitted.summary.variance_components
    return np.array(components.covariance) / components.residual_variance


@pytest.mark.parametrize("correlation", ["random_intercept", "subject_curve"])
@pytest.mark.parametrize("study", [visit_schedule(14, 1), scenario_1(8, 2), scenario_2(8, 3)], ids=["visits", "1", "2"])
def test_variances_minimise_the_restricted_score(study, correlation):
    covariates = study.covariates[-1:]
    fitted = fit(study.data, covariates=covariates, correlation=correlation, smoothing="none", basis={"knots": 1})
    model, found = Model(study.data, covariates, 1, "observation"), relative_covariance(fitted)
    lower = np.tril_indices(len(found))

    def score(elements):
        root = np.zeros_like(found)
        root[lower] = elements
        return restricted_score(model, root @ root.T)

    best = minimize(score, np.linalg.cholesky(found + 0.05 * np.eye(len(found)))[lower], options={"maxiter": 40})
    assert restricted_score(model, found) <= best.fun + 1e-6
    assert "not_converged" not in codes(fitted)
    squares = generalised(model, found)[2]
    assert fitted.summary.residual_sd**2 == pytest.approx(squares / (model.rows - model.size))


@pytest.mark.parametrize("correlation", ["random_intercept", "subject_curve"])
def test_penalised_curves_and_intervals(correlation):
    data = visit_schedule(22, seed=4).data
    options = {"covariates": ["x"], "correlation": correlation, "basis": {"knots": 3}}
    fitted, model = fit(data, **options), Model(data, ["x"], 3, "observation", centred=True)
    root, relative = model.penalty_root(fitted) * np.sqrt(model.rows), relative_covariance(fitted)
    alpha, system, squares, _ = generalised(model, relative, root.T @ root)
    inverse, variance = np.linalg.inv(system), squares / (model.rows - 4)
    refits = np.array([generalised(model, relative, root.T @ root, model.ids != one)[0] for one in model.subjects])
    estimate, se = model.curves(
        TIMES, alpha, jackknife_covariance(refits) + variance * inverse @ root.T @ root @ inverse
    )
    assert_allclose(table(fitted.coefficients(times=TIMES), "estimate"), estimate, atol=1e-5)
    assert_allclose(table(fitted.coefficients(times=TIMES), "se"), se, rtol=1e-3)
    classical = fit(data, **options, intervals="classical").coefficients(times=TIMES)
    assert_allclose(table(classical, "se"), model.curves(TIMES, alpha, variance * inverse)[1], rtol=1e-3)


def test_known_variances_are_recovered():
    components = fit(
        visit_schedule(2000, seed=5).data, covariates=["x"], correlation="random_intercept"
    ).summary.variance_components
    assert components.subject_variance == pytest.approx(0.25, rel=0.13)  # four standard errors
    assert components.residual_variance == pytest.approx(0.09, rel=0.055)
    assert components.intraclass_correlation == pytest.approx(0.25 / 0.34, abs=0.03)


@pytest.mark.parametrize("correlation", ["random_intercept", "subject_curve"])
def test_a_variance_of_zero_is_an_ordinary_result(correlation):
    data = scenario_1(30, seed=6).data
    noise = np.random.default_rng(6).normal(size=len(data["y"]))
    for one in range(1, 31):  # leave nothing in any subject's rows for a subject effect to explain
        rows = data["id"] == one
        effects = effect_functions((data["time"][rows] - 1 / 31) * 31 / 29, 5)
        noise[rows] -= effects @ np.linalg.lstsq(effects, noise[rows])[0]
    data["y"] += noise - data["y"]
    fitted = fit(data, correlation=correlation, intervals="classical")
    assert fitted.summary.variance_components.subject_variance == 0
    assert codes(fitted) == []
    marginal = fit(data, weights="observation", intervals="classical")
    assert_allclose(table(fitted.coefficients(), "upper"), table(marginal.coefficients(), "upper"), atol=1e-5)


def test_few_times_shrink_the_subject_curve():
    data = scenario_2(60, seed=7).data
    fitted = fit(rows_of(data, data["time"] < 3), correlation="subject_curve", covariates=["x1"])
    assert np.shape(fitted.summary.variance_components.covariance) == (2, 2)


@pytest.mark.parametrize("correlation", ["random_intercept", "subject_curve"])
def test_new_subjects_and_a_patients_own_course(correlation):
    data = visit_schedule(30, seed=8).data
    fitted = fit(
        data, covariates=["x"], correlation=correlation, smoothing="none", basis={"knots": 1}, intervals="classical"
    )
    model, relative = Model(data, ["x"], 1, "observation"), relative_covariance(fitted)
    alpha, system, _, _ = generalised(model, relative)
    variance = fitted.summary.residual_sd**2
    times, x, y = np.array([0, 7, 14, 30, 80.0]), np.array([0.5, 0.1, -1, 0, 2]), np.array([6.0, 5.1, 4.9])
    z = model.readout(times)[0] + x[:, None] * model.readout(times)[1]
    effects = effect_functions(times / model.duration, len(relative))
    shared, fixed = variance * effects @ relative @ effects.T, variance * np.linalg.inv(system)

    future = {"time": times[3:], "x": x[3:]}
    new = fitted.predictions(data=future, interval="prediction")
    assert_allclose(new.estimate, z[3:] @ alpha)
    assert_allclose(new.se, np.sqrt(np.diag(z @ fixed @ z.T + shared)[3:] + variance))

    gain = shared[3:, :3] @ np.linalg.inv(shared[:3, :3] + variance * np.eye(3))
    loading = z[3:] - gain @ z[:3]
    spread = np.diag(shared[3:, 3:] - gain @ shared[:3, 3:] + loading @ fixed @ loading.T)
    history = {"time": times[:3], "x": x[:3], "y": y}
    for interval, extra in (("confidence", 0), ("prediction", variance)):
        own = fitted.predictions(data=future, history=history, interval=interval)
        assert_allclose(own.estimate, z[3:] @ alpha + gain @ (y - z[:3] @ alpha))
        assert_allclose(own.se, np.sqrt(spread + extra))
        assert_allclose(np.subtract(own.upper, own.estimate), stats.t.ppf(0.975, model.rows - 8) * np.array(own.se))
    with pytest.raises(InputError, match="row 2"):
        fitted.predictions(data=future, history={**history, "time": [0, 500, 3]})
    with pytest.raises(InputError, match="random_intercept or subject_curve"):
        fit(data, covariates=["x"]).predictions(data=future, history=history)


def test_gibbs_and_variational_match_numerical_integration():
    data = visit_schedule(12, seed=9).data
    options = {"covariates": ["x"], "correlation": "random_intercept", "smoothing": "none", "basis": {"knots": 0}}
    options["intervals"] = "classical"
    first, model = fit(data, **options), Model(data, ["x"], 0, "observation")
    centre, information, _, _ = generalised(model, relative_covariance(first))
    precision, prior_scale, shape = information / model.rows, first.summary.residual_sd**2, 2 + model.rows / 2
    prior_spread = model.z @ np.linalg.solve(precision, model.z.T)

    def evidence(relative):
        spread = prior_scale / 2 * (marginal_covariance(model, relative) + prior_spread)
        return stats.multivariate_t.logpdf(model.y, model.z @ centre, spread, df=4)

    roots, densities, means, squares = np.linspace(0.02, 8, 200), [], [], []
    for root in roots:
        alpha, system, misfit, _ = generalised(model, np.array([[root**2]]))
        inverse = np.linalg.inv(system + precision)
        mean = inverse @ (system @ alpha + precision @ centre)
        misfit += (mean - alpha) @ system @ (mean - alpha) + (mean - centre) @ precision @ (mean - centre)
        densities.append(evidence(np.array([[root**2]])) - root**2 * prior_scale / model.y.var() / 2)
        estimate, se = model.curves(TIMES, mean, (prior_scale + misfit / 2) / (shape - 1) * inverse)
        means.append(estimate)
        squares.append(estimate**2 + se**2)
    weights = softmax(densities)
    mean = np.tensordot(weights, means, axes=1)
    se = np.sqrt(np.tensordot(weights, squares, axes=1) - mean**2)

    sampled = fit(data, method={"name": "gibbs", "draws": 2500, "burn_in": 100}, **options)
    curves, error = sampled.coefficients(times=TIMES), 5 / np.sqrt(sampled.summary.gibbs.ess_bulk)
    assert error < 0.1
    assert np.abs((table(curves, "estimate") - mean) / se).max() < error
    assert_allclose(table(curves, "se"), se, rtol=error)
    ratio = weights @ roots**2
    assert relative_covariance(sampled)[0, 0] == pytest.approx(
        ratio, abs=error * np.sqrt(weights @ roots**4 - ratio**2)
    )

    elbo = fit(data, method="variational", **options).summary.variational.elbo
    assert np.all(np.diff(elbo) > 0)
    assert 0 < evidence(relative_covariance(first)) - elbo[-1] < (model.size + 12) / model.rows


def test_gibbs_with_subject_curves_and_sampled_penalties_agrees_with_reml():
    data = scenario_1(60, seed=10, curve="b").data
    options = {"correlation": "subject_curve", "intervals": "classical"}
    expected, found = (
        fit(data, **options),
        fit(data, method={"name": "gibbs", "draws": 700, "chains": 2, "burn_in": 100}, **options),
    )
    se = table(expected.coefficients(), "se")
    assert (
        np.abs(table(found.coefficients(), "estimate") - table(expected.coefficients(), "estimate")).max()
        < se.min() / 2
    )
    # Averaging over Σ widens the posterior by the order of k / n.
    assert_allclose(table(found.coefficients(), "se"), se, rtol=0.2)
    assert_allclose(
        found.summary.variance_components.subject_sd, expected.summary.variance_components.subject_sd, rtol=0.15
    )


def test_subject_curves_never_fit_worse_than_an_intercept_when_few_subjects_return():
    for seed in range(12):
        random = np.random.default_rng(seed)
        ids = np.repeat(np.arange(120), np.where(random.random(120) < 0.75, 1, 2))
        time = random.uniform(20, 80, 120)[ids] + (np.diff(ids, prepend=-1) == 0)
        data = {"id": ids, "time": time, "y": np.sin(time / 15) + random.normal(0, 0.1, len(ids))}
        options = {"smoothing": "none", "basis": {"knots": 0, "degree": 1}}
        model = Model(data, [], 0, "observation", degree=1)
        curves, levels = (fit(data, correlation=name, **options) for name in ("subject_curve", "random_intercept"))
        scores = [restricted_score(model, relative_covariance(one)) for one in (curves, levels)]
        assert scores[0] <= scores[1] + 1e-6  # the functions of U sum to 1, so the models are nested


def test_subject_curves_that_pass_through_every_row_are_warned_of():
    random, ids = np.random.default_rng(1), np.repeat(np.arange(30), 6)
    time = np.tile(np.arange(6.0), 30)
    data = {"id": ids, "time": time, "y": random.normal(size=30)[ids] + random.normal(size=30)[ids] * time}
    assert "not_converged" in codes(fit(data, correlation="subject_curve"))


def test_predictions_do_not_depend_on_centring_the_response():
    data, history = visit_schedule(20, 3).data, {"time": [0, 7], "y": [5.5, 4.0]}
    plain, centred = (
        fit(data, response={"column": "y", "center": center}, correlation="random_intercept")
        for center in (False, True)
    )
    for options in ({}, {"interval": "prediction"}, {"history": history}):
        expected, found = (one.predictions(data={"time": TIMES}, **options) for one in (plain, centred))
        assert_allclose([found.estimate, found.upper], [expected.estimate, expected.upper], rtol=1e-6)

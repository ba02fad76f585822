"""REML and the knot searches against their definitions."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from tests.engine.dense import Model, codes, fit, rows_of, table
from tvcm_engine.simulation import scenario_1, scenario_2, visit_schedule


def restricted_score(model, roots, log_penalties):
    root = np.vstack([np.exp(rho / 2) * one for rho, one in zip(log_penalties, roots, strict=True)])
    alpha, rank = model.solve(root=root), model.size // len(roots) - 2
    objective = model.squares(alpha) + np.sum((root @ alpha) ** 2)
    stacked = np.vstack([model.z * np.sqrt(model.w)[:, None], root])
    log_determinant = 2 * np.log(np.abs(np.linalg.qr(stacked, mode="r").diagonal())).sum()
    return ((model.rows - 2 * len(roots)) * np.log(objective) + log_determinant - rank * np.sum(log_penalties)) / 2


@pytest.mark.parametrize("basis", [{}, {"kind": "bspline", "degree": 3}, {"kind": "truncated_power"}], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_reml_finds_the_lowest_score(basis, seed):
    data = visit_schedule(40, seed).data
    fitted = fit(data, covariates=["x"], basis={**basis, "knots": 10})
    model = Model(data, ["x"], 10, centred=True, **basis)
    roots = model.penalty_roots()
    found = restricted_score(model, roots, np.log([term.penalty for term in fitted.summary.terms]))
    start = min(itertools.product(range(-18, 3, 2), repeat=2), key=lambda rho: restricted_score(model, roots, rho))
    best = minimize(
        lambda rho: restricted_score(model, roots, rho), start, method="Nelder-Mead", bounds=[(-25, 12)] * 2
    )
    assert found <= best.fun + 1e-4  # the dense penalty is by finite differences


def test_penalised_estimate_and_both_kinds_of_interval():
    data, times = scenario_2(25, seed=1).data, [0, 4.5, 30]
    options = {"covariates": ["x1", "x2"], "basis": {"knots": 6}}
    fitted, model = fit(data, **options), Model(data, ["x1", "x2"], 6, centred=True)
    root = model.penalty_root(fitted)
    alpha, inverse = model.solve(root=root), model.inverse(root)
    effective = np.trace(inverse @ model.gram)
    variance = model.squares(alpha) / (model.rows - effective)
    assert fitted.summary.effective_parameters == pytest.approx(effective, rel=1e-4)

    estimate, se = model.curves(times, alpha, model.jackknife(root) + variance * inverse @ root.T @ root @ inverse)
    assert_allclose(table(fitted.coefficients(times=times), "estimate"), estimate, atol=1e-5)
    assert_allclose(table(fitted.coefficients(times=times), "se"), se, rtol=1e-4)
    classical = fit(data, **options, intervals="classical").coefficients(times=times)
    assert_allclose(table(classical, "se"), model.curves(times, alpha, variance * inverse)[1], rtol=1e-4)
    assert fitted.summary.intervals.adjustments == ["subject_jackknife", "smoothing_bias", "t_quantiles"]


@pytest.mark.parametrize(
    "basis", [{"kernel": "epanechnikov"}, {"kind": "bspline", "degree": 1}, {"kind": "bspline", "degree": 0}], ids=str
)
def test_bases_without_a_second_derivative_are_still_smoothed(basis):
    study = scenario_1(100, seed=2, curve="b")
    noise = {**study.data, "y": np.random.default_rng(2).normal(size=len(study.data["y"]))}
    assert fit(noise, basis={**basis, "knots": 10}).summary.effective_parameters < 5
    curves = fit(study.data, basis=basis).coefficients()
    assert np.abs(table(curves, "estimate") - study.truth["intercept"](np.array(curves.times))).mean() < 0.1


def test_a_kink_is_penalised_as_its_second_difference():
    data = scenario_1(30, seed=3, curve="b").data
    fitted = fit(data, basis={"kind": "bspline", "degree": 1, "knots": 9})
    model = Model(data, [], 9, kind="bspline", degree=1)
    root = np.sqrt(fitted.summary.terms[0].penalty / 0.1**3) * np.diff(np.eye(11), 2, axis=0)
    curves = fitted.coefficients(points=7)
    assert_allclose(table(curves, "estimate"), model.curves(curves.times, model.solve(root=root)), atol=1e-7)


def test_default_knots_double_for_a_wiggly_curve_only():
    random = np.random.default_rng(4)
    data = {"id": np.arange(4000) // 20, "time": random.random(4000), "x": random.normal(size=4000)}
    data["y"] = np.sin(30 * data["time"]) + data["x"] * data["time"] + random.normal(0, 0.1, 4000)
    fitted = fit(data, covariates=["x"])
    assert fitted.summary.terms[0].knots in (20, 40)
    assert fitted.summary.terms[1].knots == 10
    assert fitted.summary.smoothing.search[0].knots == [10, 10]
    curves = fitted.coefficients()
    assert_allclose(curves["intercept"].estimate, np.sin(30 * np.array(curves.times)), atol=0.1)
    assert fit(data, covariates=["x"], basis={"knots": 10}).summary.terms[0].knots == 10


@pytest.mark.parametrize("smoothing", ["reml", "pcv", "subject_cv", "none"])
@pytest.mark.parametrize("visits", [2, 3, 4, 6])
def test_few_times_shrink_the_default_basis(visits, smoothing):
    data = scenario_2(40, seed=5).data
    data = rows_of(data, data["time"] < visits)
    fitted = fit(data, covariates=["x1"], smoothing=smoothing)
    assert all(term.parameters <= visits for term in fitted.summary.terms)
    assert np.isfinite(table(fitted.coefficients(), "upper")).all()
    if visits == 2:
        model = Model(data, ["x1"], 0, degree=1)
        estimate, se = model.curves([0, 0.3, 1], model.solve(), model.jackknife())
        assert_allclose(table(fitted.coefficients(times=[0, 0.3, 1]), "estimate"), estimate)
        assert_allclose(table(fitted.coefficients(times=[0, 0.3, 1]), "se"), se)
        assert "basis_reduced" in codes(fitted)


@pytest.mark.parametrize("smoothing", ["pcv", "subject_cv"])
def test_search_scores_match_refits(smoothing):
    data = scenario_2(15, seed=6).data
    fitted = fit(data, covariates=["x2"], smoothing=smoothing, basis={"max_knots": 3})
    expected = {}
    for knots in itertools.product(range(4), repeat=2):
        model = Model(data, ["x2"], list(knots), centred=True)
        if smoothing == "pcv":
            expected[knots] = model.squares(model.solve()) / (1 - model.size / model.rows) ** 2
        else:
            refits = model.without_each_subject()[np.searchsorted(model.subjects, model.ids)]
            expected[knots] = model.w @ (model.y - np.sum(model.z * refits, axis=1)) ** 2
    search = fitted.summary.smoothing
    assert {tuple(step.knots): step.score for step in search.search} == pytest.approx(expected, rel=1e-7)
    assert tuple(term.knots for term in fitted.summary.terms) == min(expected, key=expected.get)
    assert (search.strategy, search.score) == ("exhaustive", pytest.approx(min(expected.values())))


def test_coordinate_descent_ends_where_no_single_change_helps():
    data = scenario_2(40, seed=7).data
    data["x3"] = np.random.default_rng(7).normal(size=len(data["y"]))
    fitted = fit(data, covariates=["x1", "x2", "x3"], smoothing="pcv")
    assert fitted.summary.smoothing.strategy == "coordinate_descent"
    best = [term.knots for term in fitted.summary.terms]
    for term, count in itertools.product(range(4), range(11)):
        model = Model(data, ["x1", "x2", "x3"], [*best[:term], count, *best[term + 1 :]], centred=True)
        assert model.squares(model.solve()) / (1 - model.size / model.rows) ** 2 >= fitted.summary.pcv * (1 - 1e-7)


def test_search_keeps_a_covariates_own_count_and_skips_what_the_times_cannot_identify():
    data = scenario_2(40, seed=8).data
    data = rows_of(data, data["time"] % 6 == 0)
    fitted = fit(data, covariates=[{"column": "x1", "knots": 1}], smoothing="pcv")
    designs = [Model(data, ["x1"], [count, 1], centred=True).z for count in range(11)]
    identified = [[count, 1] for count, z in enumerate(designs) if np.linalg.matrix_rank(z) == z.shape[1]]
    assert [step.knots for step in fitted.summary.smoothing.search] == identified == [[0, 1], [1, 1], [2, 1]]


def test_variance_that_explodes_between_visits_is_warned_of():
    data = visit_schedule(seed=9).data
    assert "unstable_between_times" in codes(fit(data, covariates=["x"], smoothing="none", basis={"knots": 7}))
    assert codes(fit(data, covariates=["x"], smoothing="none", basis={"knots": 1})) == []
    assert codes(fit(data, covariates=["x"])) == []


@pytest.mark.parametrize("method", ["wls", "bootstrap", "variational", {"name": "gibbs", "draws": 200}], ids=str)
@pytest.mark.parametrize("smoothing", ["reml", "none"])
def test_noise_free_lines_are_recovered(smoothing, method):
    data = scenario_2(20, seed=10).data
    data["y"] = 1 + data["time"] + (2 - data["time"] / 10) * data["x2"]
    curves = fit(data, covariates=["x2"], smoothing=smoothing, method=method).coefficients(times=[0, 10, 30])
    for field in ("estimate", "lower", "upper"):
        assert_allclose(table(curves, field), [[1, 11, 31], [2, 1, -1]], atol=1e-4)


def test_many_rows_alone_do_not_double_the_knots():
    study = scenario_2(20_000, seed=11)
    terms = fit(study.data, covariates=study.covariates).summary.terms
    assert terms[0].effective_parameters > 0.85 * terms[0].parameters
    assert [term.knots for term in terms] == [10, 10, 10]

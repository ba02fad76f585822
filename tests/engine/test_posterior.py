"""Gibbs and variational Bayes against the exact posterior. Monte Carlo tolerances are five standard errors."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import digamma, softmax

from tests.engine.dense import Model, codes, fit, table
from tvcm_engine.inference.convergence import diagnose
from tvcm_engine.simulation import scenario_1, scenario_2, visit_schedule

TIMES = [1, 10, 40, 80]


class Exact:
    """The normal-inverse-gamma posterior, and the evidence as a multivariate t density."""

    def __init__(self, model, prior):
        alpha, rows = model.solve(), model.rows
        prior_scale = model.squares(alpha) / (rows - model.size)
        precision, centre = (np.eye(model.size) / rows, 0 * alpha) if prior == "ridge" else (model.gram / rows, alpha)
        self.inverse = np.linalg.inv(model.gram + precision)
        self.mean = self.inverse @ (model.moment + precision @ centre)
        self.shape = 2 + rows / 2
        self.scale = (
            prior_scale + (model.squares(self.mean) + (self.mean - centre) @ precision @ (self.mean - centre)) / 2
        )
        self.variance = self.scale / (self.shape - 1)
        spread = np.diag(1 / model.w) + model.z @ np.linalg.solve(precision, model.z.T)
        self.evidence = stats.multivariate_t.logpdf(model.y, model.z @ centre, prior_scale / 2 * spread, df=4)

        constant = rows * np.log(2 * np.pi) - np.log(model.w).sum()
        at_mean = constant + rows * np.log(self.variance) + model.squares(self.mean) / self.variance
        mean_deviance = (
            constant + rows * (np.log(self.scale) - digamma(self.shape)) + np.trace(model.gram @ self.inverse)
        )
        self.dic = 2 * (mean_deviance + model.squares(self.mean) * self.shape / self.scale) - at_mean


CONJUGATE = [
    ("unit_information", [2, 2], {}),
    ("ridge", [2, 2], {}),
    ("ridge", [1, 3], {"kind": "truncated_power"}),
    ("ridge", [2, None], {"kind": "bspline"}),
]


def conjugate_fit(name, prior, knots, basis, **method):
    data = visit_schedule(12, seed=1).data
    data["x"] = 3 * data["x"] + 5
    covariate = {"column": "x", "knots": knots[1], "varying": knots[1] is not None}
    method = {"name": name, "prior": prior, **method}
    options = {"smoothing": "none", "intervals": "classical", "basis": {**basis, "knots": knots[0]}}
    model = Model(data, ["x"], knots, **basis)
    return fit(data, covariates=[covariate], method=method, **options), model, Exact(model, prior)


@pytest.mark.parametrize(("prior", "knots", "basis"), CONJUGATE)
def test_gibbs_samples_the_conjugate_posterior(prior, knots, basis):
    fitted, model, exact = conjugate_fit("gibbs", prior, knots, basis, draws=10_000)
    estimate, se = model.curves(TIMES, exact.mean, exact.variance * exact.inverse)
    curves = fitted.coefficients(times=TIMES)
    assert np.abs((table(curves, "estimate") - estimate) / se).max() < 5 / 200
    assert_allclose(table(curves, "se"), se, rtol=5 / 280)
    half = stats.t.ppf(0.975, 2 * exact.shape) * np.sqrt((exact.shape - 1) / exact.shape)
    assert_allclose((table(curves, "upper") - estimate) / se, half, atol=5 * 2.7 / 200)
    variances = fitted.draws(points=1).sigma_squared[::5]  # thinned to independence
    assert stats.kstest(variances, stats.invgamma(exact.shape, scale=exact.scale).cdf).pvalue > 1e-4
    assert fitted.summary.gibbs.dic == pytest.approx(exact.dic, abs=0.3)
    assert fitted.summary.gibbs.converged


@pytest.mark.parametrize(("prior", "knots", "basis"), CONJUGATE)
def test_elbo_rises_to_just_below_the_evidence(prior, knots, basis):
    fitted, model, exact = conjugate_fit("variational", prior, knots, basis)
    report = fitted.summary.variational
    assert len(report.elbo) > 1
    assert np.all(np.diff(report.elbo) > 0)
    # The mean-field gap is the mutual information of α and σ², about p / 2N.
    assert 0 < exact.evidence - report.elbo[-1] < model.size / model.rows
    assert_allclose(table(fitted.coefficients(times=TIMES), "estimate"), model.curves(TIMES, exact.mean), atol=1e-7)
    assert report.dic == pytest.approx(exact.dic, abs=0.5)
    assert report.converged


def test_elbo_under_a_penalty_stays_below_the_evidence_at_that_penalty():
    data = scenario_1(10, seed=2, curve="b").data
    fitted, model = fit(data, basis={"knots": 4}, method="variational"), Model(data, [], 4)
    root = model.penalty_root(fitted)
    prior_scale = fit(data, basis={"knots": 4}).summary.sigma_squared
    # The prior is flat, of density 1 / sd(y), in each of the two orthonormal lines: the limit of a wide normal.
    lines, width = np.column_stack([np.ones(model.rows), np.sqrt(12) * (model.u - 0.5)]), 1e8
    bends = model.z[:, 2:] @ np.linalg.inv(root[:, 2:].T @ root[:, 2:]) @ model.z[:, 2:].T
    shape = 2 - 1  # two flat directions bring σ² back to the power that a proper prior would have taken
    spread = np.diag(1 / model.w) + bends + width * lines @ lines.T
    evidence = stats.multivariate_t.logpdf(model.y, shape=prior_scale / shape * spread, df=2 * shape)
    evidence += np.log(2 * np.pi * width * prior_scale / np.cov(model.y, aweights=model.w, bias=True))
    assert 0 < evidence - fitted.summary.variational.elbo[-1] < model.size / model.rows


def test_sampled_penalties_match_numerical_integration():
    data = visit_schedule(25, seed=3).data
    options = {"covariates": ["x"], "basis": {"knots": 3}, "intervals": "classical"}
    fitted = fit(data, method={"name": "gibbs", "draws": 10_000}, **options)
    model, prior_scale = Model(data, ["x"], 3, centred=True), fit(data, **options).summary.sigma_squared
    penalties = [root.T @ root for root in model.penalty_roots()]
    # The gentlest bend is the smallest positive eigenvalue of ∫β″² against ∫β².
    functions = model.bases((np.arange(4000) + 0.5) / 4000)[0]
    gentlest = np.sort(np.linalg.eigvals(np.linalg.solve(functions.T @ functions / 4000, penalties[0][:6, :6])).real)[2]
    centres = np.log([1, model.w @ (data["x"] - model.means[1]) ** 2]) - np.log(model.rows * gentlest)
    shape, densities, means, squares = 2 + (model.rows - 4) / 2, [], [], []
    for rho in np.stack(np.meshgrid(*[np.arange(-22, 10, 0.5)] * 2), axis=-1).reshape(-1, 2):
        system = model.gram + np.tensordot(np.exp(rho), penalties, axes=1)
        alpha = np.linalg.solve(system, model.moment)
        scale = prior_scale + (model.w @ model.y**2 - alpha @ model.moment) / 2
        prior = stats.halfcauchy.logpdf(np.exp((centres - rho) / 2)).sum() + (centres - rho).sum() / 2
        densities.append(prior + 2 * rho.sum() - np.linalg.slogdet(system)[1] / 2 - shape * np.log(scale))
        mean, se = model.curves(TIMES, alpha, scale / (shape - 1) * np.linalg.inv(system))
        means.append(mean)
        squares.append(mean**2 + se**2)
    mean = np.tensordot(softmax(densities), means, axes=1)
    se = np.sqrt(np.tensordot(softmax(densities), squares, axes=1) - mean**2)
    curves, error = fitted.coefficients(times=TIMES), 5 / np.sqrt(fitted.summary.gibbs.ess_bulk)
    assert error < 0.05
    assert np.abs((table(curves, "estimate") - mean) / se).max() < error
    assert_allclose(table(curves, "se"), se, rtol=error)


@pytest.mark.parametrize("method", ["gibbs", "variational"])
@pytest.mark.parametrize("smoothing", ["reml", "pcv", "subject_cv", "none"])
@pytest.mark.parametrize("kind", ["radial", "truncated_power", "bspline"])
def test_robust_draws_have_the_jackknife_covariance(kind, smoothing, method):
    data = scenario_2(25, seed=4).data
    options = {"covariates": ["x2"], "smoothing": smoothing, "basis": {"kind": kind, "knots": 4, "max_knots": 2}}
    fitted, expected = (
        fit(data, method={"name": method, "draws": 500}, **options),
        fit(data, **options).coefficients(points=11),
    )
    drawn = np.array([curve.values for curve in fitted.draws().coefficients])
    assert_allclose(drawn.std(axis=1, ddof=1), table(expected, "se"), rtol=1e-6)
    assert np.abs((drawn.mean(axis=1) - table(expected, "estimate")) / table(expected, "se")).max() < 1
    assert "draws_rescaled" in fitted.summary.intervals.adjustments


def test_short_chains_are_warned_of():
    data = scenario_2(25, seed=5).data
    short = fit(data, method={"name": "gibbs", "draws": 100, "chains": 2, "burn_in": 0})
    assert codes(short) == ["not_converged"]
    assert short.draws().chain == [1] * 100 + [2] * 100
    assert codes(fit(data, method="gibbs")) == []


@pytest.mark.parametrize(("chains", "draws"), [(4, 500), (2, 101), (3, 1000)])
def test_diagnostics_match_arviz(chains, draws):
    random = np.random.default_rng(draws)
    series = random.standard_t(3, (6, chains, draws))
    for step in range(1, draws):
        series[:, :, step] += np.array([0, 0.5, 0.95, -0.6, 0.3, 0.8])[:, None] * series[:, :, step - 1]
    series[4, 0] = 3 * series[4, 0] + 2  # a chain apart
    series[5] = np.round(series[5])  # ties, as rejected proposals make
    found = diagnose(series)
    assert_allclose(found.r_hat, array_stats.rhat(series, method="rank"), rtol=1e-9)
    # Autocorrelations are in single precision.
    assert_allclose(found.ess_bulk, array_stats.ess(series, method="bulk"), rtol=1e-4)
    assert_allclose(found.ess_tail, array_stats.ess(series, method="tail", prob=(0.05, 0.95)), rtol=1e-4)

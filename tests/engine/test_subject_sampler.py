"""Tours, and the sampler of subject effects, against exact answers. Monte Carlo tolerances are five standard errors."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import tvcm_engine as tvcm
from tests.engine.dense import Model, codes, fit
from tvcm_engine.inference.convergence import diagnose
from tvcm_engine.inference.tours import toured
from tvcm_engine.simulation import scenario_1


@pytest.mark.parametrize(("centre", "level"), [(0, -1), (1.5, -1), (1.5, 1), (0, -50)])
def test_tours_keep_the_distribution_wherever_they_begin(centre, level):
    """The chain is autoregressive with N(0, 1) as its limit. At the lowest level no tour ever ends."""
    random = np.random.default_rng(1)

    def step(states):
        weights = ((states[:, 0] - centre) ** 2 - states[:, 0] ** 2) / 2 - level
        return states, weights, 0.8 * states + 0.6 * random.standard_normal(states.shape)

    starts = iter(lambda: [random.normal(centre)], None)
    draws = np.array(toured(step, starts, (4, 2500), 30, random, lambda _: None))[..., 0]
    assert draws.shape == (4, 2500)
    for cut in (-1.5, 0, 1.5):
        below, share = (draws < cut).astype(float), stats.norm.cdf(cut)
        assert abs(below.mean() - share) < 5 * np.sqrt(share * (1 - share) / diagnose(below[None]).ess_bulk[0])


@pytest.mark.parametrize(
    ("subjects", "spread", "prior", "method"),
    [
        (10, 1.0, "unit_information", {"draws": 4000}),
        (10, 0.0, "ridge", {"draws": 4000}),
        (3, 1.0, "ridge", {"draws": 4000}),
        (10, 1.0, "ridge", {"draws": 160, "burn_in": 30, "chains": 16}),  # too short for tours
    ],
)
def test_subject_lines_match_importance_sampling_from_the_prior(subjects, spread, prior, method):
    random = np.random.default_rng(subjects)
    ids, time = np.repeat(np.arange(subjects), 3), np.tile([0.0, 0.4, 1.0], subjects)
    y = time + spread * random.normal(size=subjects)[ids] * (1 + time) + random.normal(size=len(ids))
    data = {"id": ids, "time": time, "y": y}
    options = {"correlation": "subject_curve", "smoothing": "none", "basis": {"knots": 0, "degree": 1}}
    first = fit(data, intervals="classical", **options)
    z, scale = Model(data, [], 0, "observation", degree=1).z[:3], first.summary.residual_sd**2
    lines, responses = np.column_stack([1 - time, time])[:3], y.reshape(-1, 3)

    def sums(relative):
        inverse = np.linalg.inv(np.eye(3) + lines @ relative @ lines.T)
        squares = (inverse * (responses.T @ responses)).sum(axis=(-2, -1))
        return subjects * z.T @ inverse @ z, z.T @ inverse @ responses.sum(axis=0), squares, inverse

    estimated = first.summary.variance_components
    information, moment, _, _ = sums(np.array(estimated.covariance) / estimated.residual_variance)
    precision = np.eye(2) if prior == "ridge" else information / len(y)  # The weights are 1 / N.
    centre = np.zeros(2) if prior == "ridge" else np.linalg.solve(information, moment)
    roots = random.normal(0, np.sqrt(max(y.var() / scale, 1)), (100_000, 2, 2))
    relative = roots @ roots.mT
    information, moment, squares, inverse = sums(relative)
    system, moment, shape = information + precision, moment + precision @ centre, 2 + len(y) / 2
    explained = np.vecdot(moment, np.linalg.solve(system, moment[..., None])[..., 0])
    scales = scale + (squares + centre @ precision @ centre - explained) / 2
    determinants = subjects * np.log(np.linalg.det(inverse)) - np.log(np.linalg.det(system))
    weights = softmax(determinants / 2 - shape * np.log(scales))

    sampled = fit(data, intervals="classical", method={"name": "gibbs", "prior": prior, **method}, **options)
    error = 5 * np.sqrt(1 / sampled.summary.gibbs.ess_bulk + weights @ weights)
    assert error < 0.16
    found = sampled.summary.variance_components
    mean = np.tensordot(weights, relative, axes=1)
    sds = np.sqrt(np.tensordot(weights, relative**2, axes=1) - mean**2)
    assert np.abs((np.array(found.covariance) / found.residual_variance - mean) / sds).max() < error
    mean = weights @ scales / (shape - 1)
    sd = np.sqrt(weights @ scales**2 / ((shape - 1) * (shape - 2)) - mean**2)
    assert len(y) * np.mean(sampled.draws(points=1).sigma_squared) == pytest.approx(mean, abs=error * sd)


def test_chains_mix_when_subjects_differ_hugely_in_one_shape_and_in_no_other():
    random = np.random.default_rng(3)
    ids, time = np.repeat(np.arange(40), 7), np.tile(np.arange(7.0), 40)
    y = time + random.normal(size=40)[ids] * (1 + time) + random.normal(0, 0.003, len(ids))
    method = {"name": "gibbs", "draws": 800, "burn_in": 100}
    fitted = fit({"id": ids, "time": time, "y": y}, correlation="subject_curve", method=method)
    assert "not_converged" not in codes(fitted)


def test_tours_report_progress_and_can_be_stopped():
    fields = {"subject": "id", "time": "time", "response": "y", "correlation": "random_intercept", "method": "gibbs"}
    study, shares = tvcm.prepare(scenario_1(20, seed=1).data, tvcm.Specification(**fields)), []

    def watch(share):
        shares.append(share)
        if share > 0.5:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        tvcm.fit_study(study, watch)
    assert shares == sorted(shares)
    assert shares[-1] < 0.6

"""Fits under the learned covariance, against full matrices built from the covariance that the summary reports."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import expit

from tests.engine.default.studies import figures, trial, visits
from tests.engine.dense import Model, default_fit, jackknife_covariance, rows_of
from tvcm_engine.covariance import learned
from tvcm_engine.covariance.sampling import Stage

BASIS = {"kind": "bspline", "degree": 3}
UNPENALISED = {"covariates": ["x"], "covariance": "learned", "smoothing": "none", "basis": {**BASIS, "knots": 1}}
TIMES = [0, 1.3, 7, 12.5, 20]


def uneven(seed=1, subjects=40):
    """On whole days from 0 to 20, where the summary gives the covariance. Some repeat, and rows are in no order."""
    random = np.random.default_rng(seed)
    ids = np.repeat(np.arange(subjects), random.integers(1, 12, subjects))
    time = random.integers(0, 21, len(ids)).astype(float)
    drift = np.cumsum(random.normal(0, 0.3, (subjects, 21)), axis=1)[ids, time.astype(int)]
    errors = np.exp(time / 25) * (random.normal(size=subjects)[ids] + drift + random.normal(0, 0.5, len(ids)))
    data = {"id": ids, "time": time, "x": ids % 2, "y": 50 + np.sin(time / 4) + ids % 2 * time / 10 + errors}
    return rows_of(data, random.permutation(len(ids)))


def reported(fitted, times):
    """The covariance of a subject's own course at these times, and the variance of the noise about it."""
    learned = fitted.summary.learned_covariance
    places = np.abs(np.subtract.outer(times, learned.times)).argmin(axis=1)
    assert_allclose(np.array(learned.times)[places], times, atol=1e-6)
    own = np.array(learned.correlation) * np.outer(learned.sd, learned.sd)
    np.fill_diagonal(own, np.square(learned.subject_sd))
    return own[places][:, places], (np.square(learned.sd) - np.square(learned.subject_sd))[places]


class Generalised:
    def __init__(self, data, fitted):
        data = rows_of(data, np.argsort(data["id"], kind="stable"))
        self.model = Model(data, ["x"], 1, "observation", **BASIS)
        blocks = [reported(fitted, data["time"][data["id"] == one]) for one in self.model.subjects]
        self.inverse = block_diag(*(np.linalg.inv(own + np.diag(noise)) for own, noise in blocks))
        self.alpha, self.covariance = self.solve(np.ones(self.model.rows, bool))

    def solve(self, kept):
        z, inverse = self.model.z[kept], self.inverse[kept][:, kept]
        covariance = np.linalg.inv(z.T @ inverse @ z)
        return covariance @ z.T @ inverse @ self.model.y[kept], covariance

    def rows(self, times, x):
        return np.tensordot([1, x], self.model.readout(times), axes=1)


@pytest.fixture(scope="module")
def classical():
    fitted = default_fit(uneven(), **UNPENALISED, intervals="classical")
    assert fitted.summary.learned_covariance.parts == ["level", "slope", "drift", "noise"]
    return fitted, Generalised(uneven(), fitted)


def test_curves_and_classical_errors_are_generalised_least_squares(classical):
    fitted, dense = classical
    assert_allclose(figures(fitted, times=TIMES)[:2], dense.model.curves(TIMES, dense.alpha, dense.covariance), 1e-7)


def test_the_reported_scale_is_that_of_the_residuals(classical):
    _, dense = classical
    residuals = dense.model.y - dense.model.z @ dense.alpha
    assert residuals @ dense.inverse @ residuals == pytest.approx(dense.model.rows - dense.model.size, rel=1e-7)


@pytest.mark.parametrize("data", [uneven(), trial(1, 12, np.arange(21))], ids=["short subjects", "long subjects"])
def test_the_jackknife_is_that_of_refits(data):
    fitted = default_fit(data, **UNPENALISED)
    dense = Generalised(data, fitted)
    refits = np.array([dense.solve(dense.model.ids != one)[0] for one in dense.model.subjects])
    expected = dense.model.curves(TIMES, dense.alpha, jackknife_covariance(refits))
    assert_allclose(figures(fitted, times=TIMES)[:2], expected, 1e-7)


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
@pytest.mark.parametrize("past", [[3], [9, 0, 4, 4, 15]], ids=["one row", "unordered and repeated"])
def test_history_is_normal_conditioning(classical, past, interval):
    (fitted, dense), times, count = classical, [0, 4, 11, 20], len(past)
    values = 52 + np.cos(np.arange(count))
    own, noise = reported(fitted, np.r_[past, times])
    gains = np.linalg.solve(own[:count, :count] + np.diag(noise[:count]), own[:count, count:]).T
    direct = dense.rows(times, 1) - gains @ dense.rows(past, 1)
    variance = np.diag(own[count:, count:] - gains @ own[:count, count:] + direct @ dense.covariance @ direct.T)
    found = fitted.predictions(
        data={"time": times, "x": [1] * 4}, history={"time": past, "x": [1] * count, "y": values}, interval=interval
    )
    assert_allclose(found.estimate, direct @ dense.alpha + gains @ values, 1e-7)
    assert_allclose(found.se, np.sqrt(variance + noise[count:] * (interval == "prediction")), 1e-7)


def test_a_prediction_interval_adds_the_variance_at_its_own_time(classical):
    (fitted, dense), times = classical, [0, 4, 11, 20]
    (own, noise), rows = reported(fitted, times), dense.rows(times, 0)
    margin = stats.t.ppf(0.95, dense.model.rows - dense.model.size) * np.sqrt(
        np.diag(own + rows @ dense.covariance @ rows.T) + noise
    )
    found = fitted.predictions(data={"time": times, "x": [0] * 4}, interval="prediction", level=0.9)
    assert_allclose([found.lower, found.upper], [rows @ dense.alpha - margin, rows @ dense.alpha + margin], 1e-7)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_family_solves_its_estimating_equations(family):
    random, data = np.random.default_rng(1), visits(80, [0, 2, 5, 9, 14, 20])
    predictor = random.normal(size=80)[data["id"]] + data["x"] * data["time"] / 20 - 0.5
    data["y"] = random.binomial(1, expit(2 * predictor)) if family == "binomial" else random.poisson(np.exp(predictor))
    data = rows_of(data, random.random(480) < 0.8)
    fitted = default_fit(data, **UNPENALISED, family=family)
    dense, times = Generalised(data, fitted), np.arange(21)
    assert fitted.summary.learned_covariance.correlation[0][2] > 0.2

    def mean_and_variance(alpha):
        mean = expit(dense.model.z @ alpha) if family == "binomial" else np.exp(dense.model.z @ alpha)
        return mean, mean * (1 - mean) if family == "binomial" else mean

    alpha = np.zeros(dense.model.size)
    for _ in range(40):
        mean, variance = mean_and_variance(alpha)
        z = dense.model.z * np.sqrt(variance)[:, None]
        pearson = (dense.model.y - mean) / np.sqrt(variance)
        alpha += np.linalg.solve(z.T @ dense.inverse @ z, z.T @ dense.inverse @ pearson)
    assert_allclose(figures(fitted, times=times)[0], dense.model.curves(times, alpha), atol=1e-5)


def test_a_large_study_recovers_a_known_covariance():
    random, times = np.random.default_rng(1), np.arange(0, 21, 2.0)
    data, spread = visits(1500, times), 3 * np.exp(times / 20)
    truth = 0.5 + 0.4 * np.outer(times, times) / 400 + 0.6 * np.exp(-np.abs(times - times[:, None]) / 5)
    truth = (truth + 0.3 * np.eye(len(times))) * np.outer(spread, spread)
    data["y"] = random.multivariate_normal(np.sqrt(times), truth, 1500, method="cholesky").ravel()
    own, noise = reported(default_fit(data, covariates=["x"]), times)
    sizes = np.sqrt(truth.diagonal())
    # Three standard errors of a sample variance, which is the noisiest element of a sample covariance.
    assert np.abs((own + np.diag(noise) - truth) / np.outer(sizes, sizes)).max() < 3 * np.sqrt(2 / 1500)


@pytest.mark.parametrize(
    ("count", "parts"),
    [(2, ["level", "noise"]), (3, ["level", "slope", "noise"]), (4, ["level", "slope", "drift", "noise"])],
)
def test_few_visits_drop_parts(count, parts):
    assert default_fit(trial(1, times=np.arange(count))).summary.learned_covariance.parts == parts


@pytest.mark.parametrize(
    ("growth", "leaving"), [(0.0, 0.0), (1.2, 0.0), (0.0, 0.1)], ids=["plain", "growth", "dropout"]
)
def test_learning_from_some_rows_gives_the_curves_of_learning_from_all(monkeypatch, growth, leaving):
    """A tenth of a standard error would add 1% to the squared error."""
    random, data = np.random.default_rng(1), visits(6000, np.arange(10.0))
    time, errors = data["time"], random.normal(size=(6000, 1)) + 0.5 * random.normal(size=(6000, 10))
    data["y"] = np.sin(time / 2) + data["x"] * np.sqrt(time) / 3 + errors.ravel() * np.exp(growth * time / 9)
    leaves = (data["y"].reshape(-1, 10) > 1) & (random.random((6000, 10)) < leaving)
    data = {name: values[(leaves.cumsum(axis=1) == leaves).ravel()] for name, values in data.items()}
    staged = figures(default_fit(data, covariates=["x"]))
    monkeypatch.setattr(learned, "stages", lambda design, _: [Stage(design.schedule.rows, 12, 0.0)])
    whole = figures(default_fit(data, covariates=["x"]))
    assert np.sqrt(np.mean(((staged[0] - whole[0]) / whole[1]) ** 2)) < 0.1

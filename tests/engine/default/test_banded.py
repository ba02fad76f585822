"""Cross-products and scores from narrow bands, against the full design and covariance matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from tvcm_engine.covariance.learned import Learned
from tvcm_engine.data.schedule import Schedule
from tvcm_engine.numerics.arrays import ascending
from tvcm_engine.regression.banded import BandedProducts
from tvcm_engine.regression.design import Design
from tvcm_engine.terms.basis import Constraint, make_basis
from tvcm_engine.terms.radial import GaussianKernels
from tvcm_engine.terms.splines import BSplines

KNOTS = tuple(np.linspace(0, 1, 14)[1:-1] ** 1.5)
SPLINES, CONSTANT = make_basis(BSplines, 3, KNOTS), make_basis(GaussianKernels, 0)
BASES = {
    "one basis": [SPLINES] * 3,
    "pinned and constant": [SPLINES, make_basis(BSplines, 3, KNOTS, constraint=Constraint(-0.01)), CONSTANT, SPLINES],
    "a late start": [SPLINES, make_basis(BSplines, 3, KNOTS, constraint=Constraint(0.03)), SPLINES],
    "kernels": [make_basis(GaussianKernels, 2, (0.3, 0.6), 0.4)] * 3,
}
# Like sizes share a batch: short subjects, those with their own product in one run or in several, and a kept one.
COUNTS = [1, 2, *[5, 6] * 40, *[20, 22] * 15, *[47] * 8, 70, 320]
LEARNED = Learned(np.array([0.9, 0.4, -0.6, 0.7, 0.25, 0.3]), np.array([0, 0.4, 1]), np.array([-0.5, 0.2, 0.4]))


def design_of(times, bases, changing=False):
    """Rows are out of order, share times, and have uneven weights, of which some are zero."""
    random, subject = np.random.default_rng(1), np.repeat(np.arange(len(COUNTS)), COUNTS)
    steps = {"visits": 8, "days": 300, "any": 4096}[times]
    time = np.r_[0, 1, random.integers(steps + 1, size=len(subject) - 2) / steps]
    schedule = Schedule.of(subject, None, time, 0.0, 1.0)
    covariates = [np.ones(len(time)), *random.normal(size=(len(bases) - 1, len(COUNTS)))[:, subject]]
    covariates[-1] = covariates[-1] + changing * time
    weights = random.uniform(0.5, 2, len(time)) * (random.random(len(time)) > 0.05)
    schedule = replace(schedule, time_index=None) if times == "any" else schedule
    return Design(schedule, bases, covariates, random.normal(size=len(time)), weights)


def matrix_of(design):
    blocks = (
        x[:, None] * basis.values(design.schedule.time)
        for x, basis in zip(design.covariates, design.bases, strict=True)
    )
    return np.column_stack([*blocks, design.response])


def by_subject(design):
    """Return each subject's [Z y]ᵀV⁻¹[Z y], and the sum of log |V|."""
    whole, products, log_determinant = np.sqrt(design.weights)[:, None] * matrix_of(design), [], 0.0
    for subject in range(len(COUNTS)):
        rows = (design.schedule.subject == subject) & (design.weights > 0)
        time = design.schedule.time[rows]
        line, spread = np.sqrt(12) * (time - 0.5), np.exp(np.interp(time, LEARNED.nodes, LEARNED.log_spread))
        matrix = 0.81 + 0.16 * np.outer(line, line) - 0.216 * (line + line[:, None]) + 0.09 * np.eye(len(time))
        matrix = (matrix + 0.49 * np.exp(-np.abs(time - time[:, None]) / 0.25)) * np.outer(spread, spread)
        products.append(whole[rows].T @ np.linalg.solve(matrix, whole[rows]))
        log_determinant += np.linalg.slogdet(matrix)[1]
    return np.array(products), log_determinant


def whitened_products(design):
    found = {}
    for subjects, rows in LEARNED.whitened_rows(design, np.arange(len(COUNTS))):
        assert not found.keys() & set(subjects)
        found |= dict(zip(subjects, rows.mT @ rows, strict=True))
    return [found[subject] for subject in range(len(COUNTS))]


@pytest.mark.parametrize("changing", [False, True], ids=["fixed", "changing"])
@pytest.mark.parametrize("bases", BASES)
@pytest.mark.parametrize("times", ["visits", "days", "any"])
def test_every_sum_is_that_of_the_full_matrices(times, bases, changing):
    design = design_of(times, BASES[bases], changing)
    banded = not changing and (times == "visits" or bases in ("one basis", "pinned and constant"))
    assert bool(BandedProducts.of(design, None)) == banded
    whole, (expected, log_determinant) = matrix_of(design), by_subject(design)
    assert_allclose(design.products, whole.T * design.weights @ whole, atol=1e-9)
    assert_allclose(whitened_products(design), expected, atol=1e-8)
    whitened = LEARNED.whiten(design)
    assert_allclose(whitened.products, expected.sum(axis=0), atol=1e-8)
    assert whitened.log_determinant == pytest.approx(log_determinant)

    to_residual = np.append(np.random.default_rng(2).normal(size=design.size), 1.0)
    scores, squares = LEARNED.residual_scores(design, -to_residual[:-1])
    assert_allclose(scores, (expected @ to_residual)[:, :-1], atol=1e-7)
    assert_allclose(squares, expected @ to_residual @ to_residual, rtol=1e-9)


@pytest.mark.parametrize("times", ["visits", "days", "any"])
def test_what_a_design_keeps_holds_only_where_it_should(times):
    design = design_of(times, BASES["one basis"])
    LEARNED.whiten(design)
    replace(LEARNED, log_spread=np.zeros(3)).whiten(design)
    assert design.rounded.products.any()
    fewer = replace(SPLINES, transform=SPLINES.transform[:, :5], penalty=SPLINES.penalty[:5])
    for other in (
        design.shifted(np.array([0, 0.7, -1.2])).with_bases([SPLINES, fewer, CONSTANT]),
        design.with_bases([make_basis(BSplines, 3, tuple(np.sqrt(KNOTS)))] * 3),
        replace(design, response=design.response**2),
    ):
        whole = matrix_of(other)
        assert_allclose(other.rounded.products, whole.T * other.weights @ whole, atol=1e-9)
        assert_allclose(whitened_products(other), by_subject(other)[0], atol=1e-8)


@pytest.mark.parametrize("degree", range(4))
def test_a_band_is_scipy_s_b_splines(degree):
    times = np.r_[0, 1, KNOTS, np.random.default_rng(1).random(10_000)]
    band = BSplines.raw(degree, np.array(KNOTS)).band(times)
    expected = BSpline.design_matrix(times, np.r_[[0] * (degree + 1), KNOTS, [1] * (degree + 1)], degree).toarray()
    assert_allclose(band.beside(times, expected.shape[1]), np.column_stack([expected, times]), atol=1e-14)


@pytest.mark.parametrize("count", [1, 2, 1024, 5000])
def test_ascending_is_a_stable_sort(count):
    random = np.random.default_rng(count)
    sizes = random.integers(0, 300, count) * 10.0 ** random.integers(-3, 4)
    assert_array_equal(ascending(sizes), np.argsort(sizes, kind="stable"))

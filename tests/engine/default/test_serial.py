"""The linear-time covariance and its likelihood, against full matrices and finite differences."""

from collections import namedtuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from tvcm_engine.covariance.learning import Block, Rows, _Likelihood
from tvcm_engine.covariance.serial import Parts, Serial

PARTS = {
    "all": Parts(0.9, 0.4, -0.6, 0.7, 0.25, 0.5),
    "no drift": Parts(0.9, 0.4, 0.8, 0.0, 1.0, 0.5),
    "a level": Parts(2.0, 0.0, 0.0, 0.0, 1.0, 0.3),
    "noise": Parts(0.0, 0.0, 0.0, 0.0, 1.0, 1.3),
    "little noise": Parts(1.0, 0.5, 0.999, 0.8, 5.0, 0.01),
    "a short memory": Parts(0.1, 0.01, 0.3, 3.0, 1e-4, 0.2),
}
SUBJECTS = [[0.4], [0.0, 0.1, 0.35, 0.9, 1.0], [0.2, 0.2, 0.2, 0.6, 0.6], [0.6, 0.6], [0.0, 1e-9, 0.5], [1.0]]


def padded(subjects, values=None):
    """Return (…, rows, subjects) of the subjects' times, or of values in their order, and which rows are present."""
    present = np.arange(max(map(len, subjects))) < np.array([*map(len, subjects)])[:, None]
    values = np.concatenate(subjects) if values is None else values
    block = np.zeros((*values.shape[:-1], *present.shape))
    block[..., present] = values
    return block.mT.copy(), present.T.copy()


def dense(parts, subjects):
    blocks = []
    for times in map(np.array, subjects):
        line = np.sqrt(12) * (times - 0.5)
        own = parts.level**2 + parts.slope**2 * np.outer(line, line)
        own += parts.correlation * parts.level * parts.slope * (line + line[:, None])
        own += parts.drift**2 * np.exp(-np.abs(times - times[:, None]) / parts.memory)
        blocks.append(own + parts.noise**2 * np.eye(len(times)))
    return block_diag(*blocks)


@pytest.mark.parametrize("copies", [1, 8], ids=["by LAPACK", "row by row"])
@pytest.mark.parametrize("parts", PARTS.values(), ids=PARTS)
def test_whitening_determinant_and_products_are_those_of_the_full_matrix(parts, copies):
    subjects = SUBJECTS * copies
    (times, present), matrix = padded(subjects), dense(parts, subjects)
    times[~present] = np.random.default_rng(1).random(np.sum(~present))  # Padding counts for nothing.
    serial, identity = Serial(parts, times, present), np.eye(len(matrix))
    columns = padded(subjects, identity)[0]
    whitened = serial.whiten(columns)
    assert not whitened[:, ~present].any()
    assert_allclose(whitened[:, present] @ whitened[:, present].T @ matrix, identity, atol=1e-9)
    assert_allclose(serial.solve(whitened)[0][:-2].mT[:, present.T] @ matrix, identity, atol=1e-9)
    assert_allclose(serial.times(columns).mT[:, present.T], matrix, atol=1e-12)
    assert serial.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)


@pytest.mark.parametrize("parts", PARTS.values(), ids=PARTS)
def test_hundreds_of_subjects_are_factorised_as_a_few_are(parts):
    few, many = (Serial(parts, *padded(SUBJECTS * copies)) for copies in (1, 300))
    assert_allclose(many.pivots, np.tile(few.pivots, 300), rtol=1e-12)
    assert_allclose(many.below, np.tile(few.below, 300), rtol=1e-12)


def test_a_long_series_loses_no_digits():
    random = np.random.default_rng(1)
    times, values = np.sort(random.random(600).round(3)), random.normal(size=(2, 600))
    whitened = Serial(PARTS["little noise"], *padded([times])).whiten(values[..., None])[..., 0]
    expected = values @ np.linalg.solve(dense(PARTS["little noise"], [times]), values.T)
    assert_allclose(whitened @ whitened.T, expected, rtol=1e-8)


Case = namedtuple("Case", "columns shares prior")
ACTIVE = {"all": [1, 1, 1, 1, 1, 1], "no drift": [1, 1, 1, 0, 0, 1], "no slope": [1, 0, 0, 1, 1, 1]}


def likelihood_case(active):
    random = np.random.default_rng(2)
    subjects = [np.sort(random.integers(0, 11, count)) / 10 for count in random.integers(1, 8, 12)]
    times = np.concatenate(subjects)
    columns = np.array([np.ones_like(times), times, *random.normal(size=(2, len(times)))])
    shares = np.array([np.interp(times, [0, 0.3, 1], one) for one in np.eye(3)])
    return (
        subjects,
        Case(columns, shares, np.diag([0, 0.5, 2.0, 0])),
        random.normal(-0.5, 0.5, 9),
        np.array(active, bool),
    )


def in_two_blocks(subjects, case):
    cut, blocks = sum(map(len, subjects[:9])), []
    for own, rows in ((subjects[:9], slice(cut)), (subjects[9:], slice(cut, None))):
        blocks.append(Block(padded(own, case.columns[:, rows])[0], *padded(own), padded(own, case.shares[:, rows])[0]))
    return Rows(blocks, case.prior, np.zeros(3))


def dense_covariance(subjects, rows, parameters, active):
    values = np.r_[np.exp(parameters[:2]), np.tanh(parameters[2]), np.exp(parameters[3:6])]
    spread = np.exp(parameters[6:] @ rows.shares)
    return dense(Parts(*np.where(active, values, [0, 0, 0, 0, 1, 1])), subjects) * np.outer(spread, spread)


def dense_projection(matrix, rows):
    """V⁻¹ with the coefficients integrated out, and their precision."""
    inverse, design = np.linalg.inv(matrix), rows.columns[:-1].T
    precision = design.T @ inverse @ design + rows.prior[:-1, :-1]
    return inverse - inverse @ design @ np.linalg.solve(precision, design.T @ inverse), precision


def differences(function, at, step=1e-5):
    return np.array([(function(at + one) - function(at - one)) / (2 * step) for one in step * np.eye(len(at))])


@pytest.mark.parametrize("active", ACTIVE.values(), ids=ACTIVE)
def test_the_restricted_likelihood_its_gradient_and_its_average_information(active):
    subjects, rows, parameters, active = likelihood_case(active)
    response, used = rows.columns[-1], np.r_[active, True, True, True]

    def covariance(at):
        return dense_covariance(subjects, rows, at, active)

    def deviance(at):
        projection, precision = dense_projection(covariance(at), rows)
        return np.linalg.slogdet(covariance(at))[1] + np.linalg.slogdet(precision)[1] + response @ projection @ response

    found = _Likelihood(in_two_blocks(subjects, rows), parameters, active)
    gradient, information = found.derivatives()
    assert found.deviance == pytest.approx(deviance(parameters), rel=1e-10)
    assert_allclose(gradient[used], differences(deviance, parameters)[used], atol=1e-6)
    projection = dense_projection(covariance(parameters), rows)[0]
    moved = (differences(covariance, parameters) @ projection @ response)[used]
    assert_allclose(information[used][:, used], moved @ projection @ moved.T, atol=1e-6)

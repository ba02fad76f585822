"""The generators have the moments that define them. Tolerances are about four standard errors."""

import numpy as np
import pytest

from tvcm_engine.simulation import scenario_1, scenario_2, visit_schedule


def errors_by_visit(study):
    data = study.data
    errors = data["y"] - sum(curve(data["time"]) * data.get(name, 1) for name, curve in study.truth.items())
    visits, position = np.unique(data["time"], return_inverse=True)
    grid = np.full((data["id"].max(), len(visits)), np.nan)
    grid[data["id"] - 1, position] = errors
    return visits, grid


@pytest.mark.parametrize(("correlation", "variance"), [("weak", 0.01), ("medium", 0.04), ("strong", 0.09)])
def test_scenario_1(correlation, variance):
    study = scenario_1(10_000, seed=1, curve="b", correlation=correlation)
    visits, errors = errors_by_visit(study)
    assert visits == pytest.approx(np.arange(1, 31) / 31)
    assert np.isnan(errors).mean() == pytest.approx(0.5, abs=0.004)
    for lag in (1, 15):
        expected = variance + 0.01 * np.cos(2 * np.pi * lag / 31)
        assert np.nanmean(errors[:, lag:] * errors[:, :-lag]) == pytest.approx(expected, abs=0.07 * (variance + 0.01))
    assert study.truth["intercept"](np.array([0, 0.25])) == pytest.approx([2, 2])


def test_scenario_2():
    study = scenario_2(10_000, seed=2)
    visits, errors = errors_by_visit(study)
    assert visits.tolist() == list(range(31))
    for lag in range(3):
        assert np.nanmean(errors[:, lag:] * errors[:, : 31 - lag]) == pytest.approx(0.0625 * np.exp(-lag), abs=0.0012)
    assert [curve(np.array(30.0)) for curve in study.truth.values()] == pytest.approx([10, -1.8, 0.25])
    assert (study.data["x1"].mean(), study.data["x2"].std()) == pytest.approx((0.5, 4), rel=0.04)


def test_visit_schedule_and_seeds():
    study = visit_schedule(10_000, seed=3)
    visits, errors = errors_by_visit(study)
    assert set(visits) == {0, 2} | {day + shift for day in (7, 10, 14, 28, 56, 84) for shift in (-1, 0, 1)}
    assert len(study.data["y"]) / 80_000 == pytest.approx(0.88, abs=0.005)
    assert (np.nanvar(errors), np.nanmean(errors[:, 0] * errors[:, 1])) == pytest.approx((0.34, 0.25), abs=0.02)
    assert np.array_equal(visit_schedule(seed=4).data["y"], visit_schedule(seed=4).data["y"])

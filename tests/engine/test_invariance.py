"""Results do not depend on row order, labels, units, origins, the weights' size or the kind of table."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.engine.dense import codes, fit, rows_of, table
from tvcm_engine import InputError
from tvcm_engine.simulation import scenario_2, visit_schedule

MODELS = [
    {},
    {"smoothing": "pcv", "basis": {"max_knots": 3}},
    {"smoothing": "none", "basis": {"kind": "bspline", "knots": 2, "placement": "quantile"}},
    {"correlation": "random_intercept", "weights": None},
    {"method": {"name": "bootstrap", "draws": 100}},
]
units = st.sampled_from([1e-8, 1e-3, 1.0, 86_400.0, 1e8])
origins = st.sampled_from([0.0, -40.0, 2e4])


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.sampled_from(MODELS), st.tuples(*[units] * 4), st.tuples(*[origins] * 3))
def test_order_units_and_origins(seed, model, scales, shifts):
    random, data = np.random.default_rng(seed), visit_schedule(30, seed).data
    data["w"] = random.uniform(1, 3, len(data["y"]))
    changed = {
        name: (data[name] + shift) * unit
        for name, unit, shift in zip(("time", "y", "x", "w"), scales, (*shifts, 0), strict=True)
    }
    changed = rows_of({**data, **changed}, random.permutation(len(data["y"])))
    before, after = (fit(one, **{"covariates": ["x"], "weights": "w", **model}) for one in (data, changed))

    expected, found = before.coefficients(points=9), after.coefficients(points=9)
    slope_unit = scales[1] / scales[2]
    for field in ("estimate", "se", "lower"):
        assert_allclose(table(found, field)[1] / slope_unit, table(expected, field)[1], atol=1e-5)
    mean = np.array(found["intercept"].estimate) + np.array(found["x"].estimate) * shifts[2] * scales[2]
    assert_allclose(mean / scales[1] - shifts[1], expected["intercept"].estimate, atol=1e-5)
    assert after.tests()["x"].constant.p_value == pytest.approx(before.tests()["x"].constant.p_value, abs=1e-4)


def test_tables_of_every_kind_give_one_fit():
    data = {name: values.tolist() for name, values in scenario_2(25, seed=1).data.items()}
    data["arm"] = ["ab"[number % 2] for number in data["id"]]
    data["flag"] = [bool(value) for value in data["x1"]]
    data["id"] = [2**60 + number for number in data["id"]]  # as floats these would all be one subject
    for row, name in enumerate(["y", "arm", "id", "flag"]):
        data[name][row] = None
    tables = [
        [dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True)],
        pd.DataFrame({name: pd.array(values) for name, values in data.items()}).astype({"arm": "category"}),
        pl.DataFrame(data),
        pl.DataFrame(data).cast({"arm": pl.Categorical, "id": pl.String, "time": pl.Int8}),
    ]
    expected = fit(data, covariates=["arm", "flag", "x2"])
    assert (expected.summary.subjects, expected.summary.dropped_rows) == (25, 4)
    for one in tables:
        assert fit(one, covariates=["arm", "flag", "x2"]).coefficients() == expected.coefficients()


def test_text_ids_that_look_alike_stay_apart():
    data = scenario_2(20, seed=2).data
    labels = np.array(["7", "007", "7.0", *"abcdefghijklmnopq"])
    fitted = fit({**data, "id": labels[data["id"] - 1]})
    assert fitted.summary.subjects == 20
    assert_allclose(table(fitted.coefficients(), "se"), table(fit(data).coefficients(), "se"))


@pytest.mark.parametrize("name", ["intercept", "a b/ç{rows}", "'; DROP TABLE fits; --", "{0}", "subject"])
def test_any_column_name(name):
    data = scenario_2(20, seed=3).data
    fitted = fit({**data, name: data["x2"]}, covariates=[name])
    assert len({term.name for term in fitted.summary.terms}) == 2
    assert_allclose(table(fitted.coefficients(), "se"), table(fit(data, covariates=["x2"]).coefficients(), "se"))


def test_inputs_are_neither_changed_nor_kept():
    data = scenario_2(20, seed=4).data
    copy = {name: values.copy() for name, values in data.items()}
    fitted = fit(data, covariates=["x2"])
    assert all(np.array_equal(data[name], copy[name]) for name in data)
    with pytest.raises(ValueError, match="read-only"):
        fitted.rug[0] = 1


def test_levels_that_differ_only_in_case_are_warned_of():
    data = scenario_2(30, seed=5).data
    assert codes(fit({**data, "arm": np.array(["a", "A ", "b"])[data["id"] % 3]}, covariates=["arm"])) == [
        "similar_levels"
    ]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.data())
@pytest.mark.filterwarnings("error")
def test_small_awkward_studies_give_finite_answers_or_a_refusal(source):
    random = np.random.default_rng(source.draw(st.integers(0, 10**6)))
    rows, subjects, times = (
        source.draw(st.sampled_from(sizes)) for sizes in ([4, 9, 30, 80], [2, 3, 12], [2, 3, 5, 50])
    )
    data = {
        "id": random.integers(subjects, size=rows),
        "time": random.integers(times, size=rows) ** source.draw(st.sampled_from([1, 3])),
    }
    data |= {"y": random.integers(2, size=rows), "x": random.normal(size=rows), "arm": random.choice(list("aab"), rows)}
    options = source.draw(
        st.sampled_from(
            [{"family": "binomial"}, {"family": "poisson"}, {"correlation": "subject_curve"}, {}]
            + [
                {
                    "correlation": "random_intercept",
                    "method": {"name": "gibbs", "draws": 100, "chains": 1, "burn_in": 0},
                }
            ]
            + [{"method": {"name": name, "draws": 100}} for name in ("bootstrap", "gibbs", "variational")]
        )
    )
    basis = source.draw(
        st.sampled_from([{}, {"kernel": "epanechnikov"}, {"kind": "bspline", "placement": "quantile"}, {"degree": 0}])
    )
    smoothing = source.draw(st.sampled_from(["reml", "reml", "pcv", "subject_cv", "none"]))
    covariates = source.draw(st.sampled_from([[], ["x"], ["x", "arm"]]))
    try:
        fitted = fit(data, covariates=covariates, smoothing=smoothing, basis={**basis, "max_knots": 2}, **options)
    except InputError:
        return
    curves = fitted.coefficients(band="simultaneous", points=5)
    assert np.all(table(curves, "lower") <= table(curves, "upper"))
    assert all(0 <= test.zero.p_value <= 1 for test in fitted.tests().tests)
    assert np.isfinite([fitted.summary.aic, fitted.summary.pcv, fitted.summary.residual_sd]).all()

"""Starts, interactions, first values, clusters and periods, against least squares on full matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tvcm_engine as tvcm
from tests.engine.default.studies import METHODS, figures, onset, trial
from tests.engine.dense import codes, default_fit, fit, jackknife_covariance, raw_basis, rows_of

TIMES = np.array([0.0, 1.5, 3, 7, 12])
PLAIN = {"smoothing": "none", "weights": "observation", "basis": {"knots": 1}}


def study(seed=1, **options):
    random, data = np.random.default_rng(seed + 100), trial(seed, **{"subjects": 96, "effect": onset} | options)
    ids = data["id"]
    own = {
        "age": random.normal(60, 9, 96)[ids],
        "stage": np.array(list("abc"))[ids // 2 % 3],
        "site": np.sqrt(ids) // 1,
    }
    return rows_of(data | own, random.random(len(ids)) > 0.1 * (data["time"] > 0))


def radial(times):
    return raw_basis(np.asarray(times) / 12, None, 1)


def least_squares(data, terms, times=TIMES, unit="id"):
    """Each term is its covariate and its basis. Return the curves and their jackknife errors, by refitting."""
    design = np.hstack([basis(data["time"]) * np.reshape(values, (-1, 1)) for values, basis in terms])
    kept = [np.full(len(design), True), *(data[unit] != one for one in np.unique(data[unit]))]
    alphas = np.array([np.linalg.lstsq(design[rows], data["y"][rows], rcond=1e-10)[0] for rows in kept])
    ends = np.cumsum([basis(times).shape[1] for _, basis in terms])[:-1]
    curves = [own @ basis(times).T for own, (_, basis) in zip(np.split(alphas, ends, axis=1), terms, strict=True)]
    return np.array([[one[0], np.sqrt(jackknife_covariance(one[1:]).diagonal())] for one in curves]).swapaxes(0, 1)


def pinned(start):
    return lambda times: (radial(times) - radial([start])) * (np.asarray(times) > start)[:, None]


@pytest.mark.parametrize("start", [0, 1.5, 4])
def test_a_pinned_effect_is_least_squares_on_the_basis_less_its_value_at_the_start(start):
    data = study()
    fitted = fit(data, covariates=[{"column": "x", "zero_until": start}, "age"], **PLAIN)
    expected = least_squares(data, [(1, radial), (data["x"], pinned(start)), (data["age"], radial)])
    assert_allclose(figures(fitted, times=TIMES)[:2], expected, atol=1e-7)


MODELS = {name: {"method": method} for name, method in METHODS.items()}
MODELS |= {name: {"smoothing": name} for name in ("reml", "pcv", "subject_cv")}
MODELS |= {
    "sampled λ": {"smoothing": "reml", "method": METHODS["gibbs"]},
    "own curves": {"correlation": "subject_curve"},
}


@pytest.mark.parametrize("start", [0, 2])
@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_a_pinned_effect_is_exactly_zero_then_continuous_and_right(options, start):
    def effect(times):
        return onset(np.maximum(times - start, 0) / 2)

    covariates = [{"column": "x", "zero_until": start}]
    fitted = tvcm.Fit.from_bytes(default_fit(study(effect=effect), covariates=covariates, **options).to_bytes())
    for band in ("pointwise", "simultaneous"):
        assert not figures(fitted, times=[-5, 0, start], extrapolate=True, band=band)[:, 1].any()
    estimate, se = figures(fitted, times=(times := np.array([start + 1e-6, 4, 8, 12])))[:2, 1]
    assert abs(estimate[0]) < 1e-5
    assert np.abs((estimate - effect(times)) / se)[1:].max() < 3
    test = fitted.tests()["x"]
    assert max(test.overall.p_value, test.zero.p_value) < 1e-3
    assert test.windows[0].start >= start
    assert set(codes(fitted)) <= {"not_converged"}  # The chains here are short.


def test_a_pin_takes_the_subjects_levels_out_of_the_error():
    data = study(level=4)
    free, held = (default_fit(data, covariates=[one]) for one in ("x", {"column": "x", "zero_until": 0}))
    changes = (data["y"] - data["y"][data["time"] == 0][data["id"]])[data["time"] == 12]
    of_changes = changes.std() * np.sqrt(4 / len(changes))  # what comparing changes from baseline would give
    assert figures(held, times=[12])[1, 1, 0] < of_changes < figures(free, times=[12])[1, 1, 0] / 2


def test_a_start_long_before_the_rows_constrains_only_the_time_between():
    data = rows_of(data := study(), data["time"] >= 2)
    free, held = (default_fit(data, covariates=[one]) for one in ("x", {"column": "x", "zero_until": 0}))
    assert_allclose(figures(held), figures(free), atol=1e-3)
    early = held.coefficients(times=[-1, 0, 1, 2], extrapolate=True, window=[-2, 2])["x"]
    assert_allclose([*early.estimate, early.average.estimate], early.estimate[-1] * np.array([0, 0, 0.5, 1, 0.25]))
    with pytest.raises(tvcm.InputError, match="No row is later"):
        default_fit(data, covariates=[{"column": "x", "zero_until": 12}])


def test_nobody_need_be_treated_before_the_start():
    data = study()
    data["x"] = data["x"] * (data["time"] > 4)
    options = {"covariance": "learned"}
    assert "unsupported_times" in codes(default_fit(data, covariates=["x"], **options))
    assert not default_fit(data, covariates=[{"column": "x", "zero_until": 4}], **options).warnings


def constant(times):
    return np.ones((len(times), 1))


@pytest.mark.parametrize(
    ("x", "x_basis", "age", "age_basis"),
    [
        ({}, radial, {}, radial),
        ({}, radial, {"varying": False}, constant),
        ({"zero_until": 0}, pinned(0), {}, radial),
        ({"zero_until": 3}, pinned(3), {}, radial),
    ],
)
def test_an_interaction_is_the_plain_product(x, x_basis, age, age_basis):
    data = study()
    covariates = [{"column": "x", **x}, {"column": "age", **age}]
    fitted = fit(data, covariates=covariates, interactions=[["x", "age"]], **PLAIN)
    terms = [(1, radial), (data["x"], x_basis), (data["age"], age_basis), (data["x"] * data["age"], x_basis)]
    assert_allclose(figures(fitted, times=TIMES)[:2], least_squares(data, terms), atol=1e-6)
    assert [(term.name, term.factors) for term in fitted.summary.terms][-1] == ("x:age", ["x", "age"])


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_contrasts_and_predictions_form_the_products(method):
    data = study()
    data["y"] += data["x"] * (data["stage"] == "c") * data["time"] / 4
    fitted = default_fit(data, covariates=["x", "stage"], interactions=[["x", "stage"]], method=method)
    curves = fitted.coefficients(times=TIMES)
    first, second = ({"x": x, "stage": "c"} for x in (1, 0))
    contrast = fitted.contrast(first=first, second=second, times=TIMES).contrast
    assert_allclose(contrast.estimate, np.add(curves["x"].estimate, curves["x:stage[c]"].estimate), atol=1e-9)
    predicted = [fitted.predictions(data=[one | {"time": time} for time in TIMES]).estimate for one in (first, second)]
    assert_allclose(np.subtract(*predicted), contrast.estimate, atol=1e-9)
    assert np.abs((contrast.estimate - onset(TIMES) - TIMES / 4) / contrast.se).max() < 3
    assert fitted.tests()["x:stage"].overall.p_value < 1e-3
    with pytest.raises(tvcm.InputError, match="depends on 'stage'"):
        fitted.contrast(first={"x": 1}, second={"x": 0})


def test_smoothing_an_interaction_depends_on_no_origin_or_reference():
    def contrast(shift, reference):
        data = study() | {"age": study()["age"] + shift}
        covariates = [{"column": "stage", "reference": reference}, "age"]
        fitted = default_fit(data, covariates=covariates, interactions=[["stage", "age"]])
        first, second = ({"stage": stage, "age": 70 + shift} for stage in "bc")
        return np.array(
            [getattr(fitted.contrast(first=first, second=second).contrast, one) for one in ("estimate", "se")]
        )

    assert_allclose(contrast(0, "a"), contrast(-500, "c"), atol=0.01 * contrast(0, "a")[1].min())


def test_an_empty_cell_is_refused():
    data = rows_of(data := study(), (data["x"] == 0) | (data["stage"] != "b"))
    with pytest.raises(tvcm.InputError, match=r"No row has both x and stage\[b\]"):
        default_fit(data, covariates=["x", "stage"], interactions=[["x", "stage"]])


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_baseline_adjustment_is_the_first_value_as_a_column_without_the_first_rows(method):
    data = study()
    by_hand = rows_of(data | {"base": data["y"][data["time"] == 0][data["id"]]}, data["time"] > 0)
    shuffled = rows_of(data, np.random.default_rng(1).permutation(len(data["y"])))
    fitted = default_fit(shuffled, covariates=["x", {"column": "y", "at": "first"}], method=method)
    expected = default_fit(by_hand, covariates=["x", "base"], method=method)
    # A chain is chaotic, so rounding is enough to give it other draws.
    (found, wanted), tolerance = map(figures, (fitted, expected)), 0.25 if fitted.summary.gibbs else 1e-4
    assert np.abs((found - wanted)[:2] / wanted[1]).max() < tolerance
    assert (fitted.summary.terms[-1].name, fitted.summary.dropped_rows) == ("first(y)", 96)
    assert "late_baseline" not in codes(fitted)


def test_queries_name_a_first_value_either_way_and_a_history_gives_its_own():
    data = study()
    fitted = default_fit(data, covariates=[{"column": "y", "at": "first"}])
    plain, named = (fitted.predictions(data={"time": [8], name: [11.0]}).estimate for name in ("y", "first(y)"))
    assert plain == named
    new, past = {"time": [8], "y": [11.0]}, {"time": [2, 0, 1], "y": [13.0, 11.0, 12.0]}
    explicit = {"time": [2, 1], "y": [13.0, 12.0], "first(y)": [11.0, 11.0]}
    own = fitted.predictions(data=new, history=past).estimate
    assert own == fitted.predictions(data=new, history=explicit).estimate
    assert own[0] > plain[0] + 0.3


def test_a_first_value_outlasts_gaps_and_a_late_one_is_warned_of():
    data = study()
    data["weight"] = np.where(data["time"] == 4, np.nan, data["age"] + data["time"])
    fitted = default_fit(data, covariates=[{"column": "weight", "at": "first"}])
    assert_allclose(figures(fitted), figures(default_fit(data, covariates=["age"])), atol=1e-7)
    assert not fitted.warnings
    data["weight"][(data["time"] == 0) & (data["id"] < 3)] = np.nan
    (notice,) = default_fit(data, covariates=[{"column": "weight", "at": "first"}]).warnings
    assert (notice.code, notice.message[:16]) == ("late_baseline", "3 of 96 subjects")


def test_clusters_are_left_out_whole():
    data = study()
    fitted = fit(data, covariates=["x"], cluster="site", **PLAIN)
    expected = least_squares(data, [(1, radial), (data["x"], radial)], unit="site")
    assert_allclose(figures(fitted, times=TIMES)[:2], expected, atol=1e-7)
    summary = fitted.summary
    assert (summary.subjects, summary.clusters, summary.intervals.degrees_of_freedom) == (96, 10, 9)
    # To the bootstrap, a cluster is one long subject.
    resampled = {"covariates": ["x"], "method": {"name": "bootstrap", "draws": 3000}, **PLAIN}
    assert_allclose(
        *(figures(fit(data, **resampled, **one))[1] for one in ({"cluster": "site"}, {"subject": "site"})), rtol=0.08
    )


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_arms_given_to_sites_have_the_sites_error(method):
    data = study()
    data["site"], data["x"] = data["id"] // 8, data["id"] // 48
    data["y"] += (sites := np.random.default_rng(1).normal(0, 3, 12))[data["site"]]
    fitted = default_fit(data, covariates=["x"], cluster="site", method=method)
    assert_allclose(
        figures(fitted, times=[6])[1, 1], np.sqrt((sites.reshape(2, 6).var(axis=1, ddof=1)).sum() / 6), rtol=0.25
    )
    assert 7 < fitted.summary.intervals.degrees_of_freedom <= 11


def test_a_subject_of_several_columns_is_their_combination():
    data = study()
    data |= {"centre": np.array(["north", "south"])[data["id"] // 48], "number": data["id"] % 48}
    assert_allclose(figures(default_fit(data, subject=["centre", "number"])), figures(default_fit(data)), atol=1e-9)
    with pytest.raises(tvcm.InputError, match="add this column to `subject`") as refused:
        default_fit(data, subject="number", cluster="centre")
    assert refused.value.code == "subject_in_two_clusters"
    assert codes(default_fit(data, cluster="centre")) == ["few_subjects"]


def daily(times):
    return 3 * np.exp(np.cos(np.pi * (times - 5) / 12))


def monitored():
    random = np.random.default_rng(1)
    ids, times = np.repeat(np.arange(30), 40), random.uniform(7, 79, 1200)
    return {
        "id": ids,
        "time": times,
        "x": ids % 2,
        "y": daily(times) * (1 + ids % 2 / 2) + random.normal(size=30)[ids] + random.normal(size=1200),
    }


def test_harmonics_are_least_squares_on_sines_and_cosines():
    def waves(times):
        angles = np.outer(times, [1, 2]) * np.pi / 12
        return np.column_stack([np.ones(len(times)), np.cos(angles), np.sin(angles)])

    data = monitored()
    fitted = fit(data, covariates=["x"], period=24, **PLAIN | {"basis": {"kind": "fourier", "knots": 2}})
    assert_allclose(figures(fitted, times=TIMES)[:2], least_squares(data, [(1, waves), (data["x"], waves)]), atol=1e-6)
    assert fitted.summary.time_range == [data["time"].min(), data["time"].max()]


CYCLIC = {name: {"method": method} for name, method in METHODS.items()}
CYCLIC |= {kind: {"basis": {"kind": kind, "degree": 3}} for kind in ("radial", "bspline", "fourier")}
CYCLIC |= {"pcv": {"smoothing": "pcv"}, "a level": {"correlation": "random_intercept"}}


@pytest.mark.parametrize("options", CYCLIC.values(), ids=CYCLIC)
def test_a_cyclic_curve_repeats_joins_smoothly_and_is_right(options):
    fitted = tvcm.Fit.from_bytes(default_fit(monitored(), covariates=["x"], period=24, **options).to_bytes())
    hours, seam = np.arange(24.0), fitted.summary.time_range[0] + 24
    found = figures(fitted, times=hours)
    assert_allclose(figures(fitted, times=hours + 240), found, atol=1e-6)
    assert np.abs((found[0] - [daily(hours), daily(hours) / 2]) / found[1]).max() < 3
    for derivative in (0, 1):
        sides = figures(fitted, times=[seam - 1e-5, seam + 1e-5], derivative=derivative)[0]
        assert_allclose(sides[:, 0], sides[:, 1], atol=1e-3)
    fine = np.linspace(20, 75, 5501)
    curve = fitted.coefficients(times=fine, window=[20, 75])["x"]
    assert curve.average.estimate == pytest.approx(np.trapezoid(curve.estimate, fine) / 55, abs=1e-5)
    slope = fitted.coefficients(times=[30], derivative=1)["x"].estimate[0]
    assert slope == pytest.approx((curve.estimate[1001] - curve.estimate[999]) / 0.02, abs=1e-3)
    assert fitted.tests()["x"].constant.p_value < 1e-6
    assert all(window.stop <= seam + 1e-9 for window in fitted.tests()["x"].windows)


@pytest.mark.parametrize("period", [1, 1e-9, 1e4])
def test_a_period_that_does_not_suit_the_times_is_refused(period):
    with pytest.raises(tvcm.InputError) as refused:
        default_fit(study(), period=period)
    assert refused.value.code == "period_out_of_scale"


@pytest.mark.parametrize("seed", range(3))
def test_a_cyclic_curve_is_the_average_cycle_where_cycles_differ(seed):
    """Subjects fan out over a week, while the effect grows from 0 to 2."""
    random, arm = np.random.default_rng(seed), np.arange(400)[:, None] % 2
    hours = random.uniform(0, 168, (400, 10))
    level, slope = random.normal(size=(2, 400, 1))
    y = np.cos(np.pi * hours / 12) + level + (2 * arm + 1.5 * slope) * hours / 168 + random.normal(0, 0.7, hours.shape)
    columns = np.broadcast_arrays(np.arange(400)[:, None], hours, arm, y)
    data = dict(zip(("id", "time", "x", "y"), map(np.ravel, columns), strict=True))
    fitted = default_fit(data, covariates=["x"], period=24)
    effect = fitted.coefficients(window=[1, 25]).coefficients[1].average
    assert abs(effect.estimate - 1) < 3 * effect.se < 0.5
    assert not codes(fitted)

"""Data that are not what the model takes them for must warn under every model, and sound data must not."""

import numpy as np
import pytest

from tests.engine.default.studies import WEEKS, figures, trial
from tests.engine.dense import codes, default_fit, fit, rows_of
from tvcm_engine import Specification, prepare

NEW = {"outlying_value", "repeated_times", "codes_as_numbers", "unsupported_times"}
BASE = trial(1, 40)
ID, TIME, ARM, ROW = BASE["id"], BASE["time"], BASE["x"], np.arange(320)
NORMAL = np.random.default_rng(2).normal(size=320)
both_models = pytest.mark.parametrize("model", [default_fit, fit], ids=["default", "fixed kernel"])


def changed(**columns):
    return BASE | columns


def stacked(*parts):
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


# The warning, the data, further options, and what the message must say.
FAULTY = {
    "a 9999": ("outlying_value", changed(y=np.where(ROW == 17, 9999, BASE["y"])), {}, ["'y'", "row 18"]),
    "several −99": ("outlying_value", changed(y=np.where(ROW % 100 == 4, -99, BASE["y"])), {}, ["5, 105, 205"]),
    "a lost decimal point": ("outlying_value", changed(y=BASE["y"] * np.where(ROW == 40, 10, 1)), {}, ["row 41"]),
    "an age of 999": ("outlying_value", changed(x=np.where(ID == 0, 999, 60 + 9 * NORMAL[ID])), {}, ["'x'", "1, 2"]),
    "a count of 999": (
        "outlying_value",
        changed(y=np.where(ROW == 9, 999, np.random.default_rng(3).poisson(3, 320))),
        {"family": "poisson"},
        ["row 10"],
    ),
    "ids reused across arms": ("repeated_times", changed(id=ID // 2), {}, ["20 of 20", "'x' tells"]),
    "ids reused across sites": ("repeated_times", changed(id=ID % 20, site=ID // 20), {}, ["'site' tells"]),
    "a file appended twice": ("repeated_times", stacked(BASE, BASE), {}, ["40 of 40", "appended twice"]),
    "two tests in one column": (
        "repeated_times",
        stacked(changed(test=np.full(320, "sodium")), changed(y=NORMAL + 8, test=np.full(320, "urea"))),
        {},
        ["'test' tells"],
    ),
    "arms 1 to 3": ("codes_as_numbers", changed(x=1 + ID % 3), {}, ["'x' has 3"]),
    "sites 101 to 105": ("codes_as_numbers", changed(x=101.0 + ID % 5), {}, ["'x' has 5"]),
    "codes −1 to 1": (
        "codes_as_numbers",
        changed(x=ID % 3 - 1),
        {"covariates": [{"column": "x", "varying": False}]},
        ["`categorical`"],
    ),
    "an arm that ends early": ("unsupported_times", rows_of(BASE, (ARM == 0) | (TIME <= 6)), {}, ["from 6 to 12"]),
    "a reference unseen in the middle": (
        "unsupported_times",
        rows_of(changed(x=np.array(list("abc"))[ID % 3]), (ID % 3 > 0) | (TIME <= 2) | (TIME >= 10)),
        {},
        ["unseen", "from 2 to 10"],
    ),
    "a dose that starts late": (
        "unsupported_times",
        changed(x=np.abs(NORMAL) * (TIME >= 4)),
        {},
        ["does not vary", "from 0 to 4"],
    ),
}


@both_models
@pytest.mark.parametrize(("code", "data", "options", "words"), FAULTY.values(), ids=FAULTY)
def test_a_fault_warns_with_every_answer(model, code, data, options, words):
    fitted = model(data, **{"covariates": ["x"]} | options)
    (notice,) = (one for one in fitted.coefficients(points=1).warnings if one.code in NEW)
    assert notice.code == code
    assert all(word in notice.message for word in words), notice.message
    assert "999" not in notice.message


def warned(data, **options):
    request = Specification(**{"subject": "id", "time": "time", "response": "y", "covariates": ["x"]} | options)
    return NEW & set(codes(prepare(data, request)))


SOUND = {
    "an arm coded 0 and 1": lambda _: BASE,
    "an arm coded 1 and 2": lambda _: changed(x=ARM + 1),
    "a crossover": lambda _: changed(x=ARM ^ (TIME > 5)),
    "a crossover of three doses": lambda _: changed(x=(ID + ROW % 8 // 3) % 3),
    "doses of 0, 10 and 20": lambda _: changed(x=ID % 3 * 10),
    "ages in whole years": lambda random: changed(x=random.integers(40, 70, 40)[ID]),
    "missed visits": lambda random: rows_of(BASE, random.random(320) > 0.2),
    "repeated visits": lambda random: stacked(BASE, rows_of(BASE, random.random(320) < 0.04)),
    "arms seen on different days": lambda _: changed(time=TIME + 0.5 * ARM),
    "log-normal laboratory values": lambda random: changed(y=random.lognormal(1, 1.2, 320)),
    "a log-normal covariate": lambda random: changed(x=random.lognormal(1, 1, 320)),
    "heavy tails": lambda random: changed(y=random.standard_t(3, 320)),
    "values mostly at a detection limit": lambda random: changed(y=np.maximum(random.lognormal(0, 1, 320), 2)),
}


@pytest.mark.parametrize("options", [{}, {"smoothing": "reml"}], ids=["default", "fixed kernel"])
@pytest.mark.parametrize("make", SOUND.values(), ids=SOUND)
def test_sound_data_do_not_warn(make, options):
    assert not any(warned(make(np.random.default_rng(seed)), **options) for seed in range(20))


def test_a_stated_choice_silences_codes_as_numbers():
    for choice in (True, False):
        assert not warned(changed(x=1 + ID % 3), covariates=[{"column": "x", "categorical": choice}])


def test_rows_are_named_as_in_the_file_whatever_is_dropped_or_sorted():
    data = rows_of(BASE, ROW[::-1])
    data["y"][[2, 30]] = np.nan, 9999
    assert any("row 31" in one.message for one in default_fit(data).warnings if one.code == "outlying_value")


def test_intervals_widen_where_an_arm_is_unseen():
    fitted = default_fit(FAULTY["an arm that ends early"][1], covariates=["x"])
    assert [term.unsupported for term in fitted.summary.terms] == [[], [[6, 12]]]
    widening = figures(fitted, times=WEEKS)[1] / figures(default_fit(BASE, covariates=["x"]), times=WEEKS)[1]
    assert widening[1, -1] > 2
    assert max(widening[0].max(), widening[1, :5].max()) < 1.3


@pytest.mark.parametrize(("lost", "expected"), [(3, [[6, 12]]), (0, [])])
def test_an_unseen_stretch_is_found_among_many_rows(lost, expected):
    """Every fourth row, which is all that the first look takes in, misses most visits."""
    data = trial(1, 2400)
    kept = (data["x"] == 0) | (data["time"] <= WEEKS[-1 - lost])
    fitted = default_fit({name: values[kept] for name, values in data.items()}, covariates=["x"])
    assert fitted.summary.terms[1].unsupported == expected

import numpy as np
import pytest

from worker import rows

COLUMNS = {
    "ids": np.repeat(np.arange(300), 4),
    "long ids": np.repeat([2**63 - 1, 2**32, 2**32 - 1], 400),
    "negative": np.arange(-600, 600),
    "visits": np.tile([0.0, 2.0, 255.0, 256.0], 300),
    "signed zeros": np.repeat([0.0, -0.0], 600),
    "gaps": np.repeat([1.0, np.nan, np.inf], 400),
    "nearly whole": np.r_[np.arange(1199), 1 + 2**-52],
    "single": np.linspace(0, 1, 1200, dtype=np.float32),
    "flags": np.repeat([True, False], 600),
    "one row": np.array([3.0]),
}


@pytest.mark.parametrize("values", COLUMNS.values(), ids=COLUMNS)
def test_a_column_comes_back_bit_for_bit(values):
    back = rows.unpack(rows.pack({"x": rows.Column(values)}, None))[0]["x"]
    assert (back.dtype, back.tobytes()) == (values.dtype, values.tobytes())


def test_levels_and_row_numbers_come_back():
    arm = rows.Column(np.repeat(np.array([2, 0, 1], np.uint32), 3), [None, "A", "B"])
    data, numbers = rows.unpack(rows.pack({"arm": arm}, np.arange(250, 259)))
    assert data["arm"].tolist() == ["B"] * 3 + [None] * 3 + ["A"] * 3
    assert numbers.tolist() == list(range(250, 259))


def test_ids_visits_and_baseline_covariates_take_little_room():
    ids = np.repeat(np.arange(1000), 20)
    columns = {"id": ids, "visit": np.tile(np.arange(20.0), 1000), "age": np.sqrt(ids)}
    packed = rows.pack({name: rows.Column(values) for name, values in columns.items()}, np.arange(1, len(ids) + 1))
    assert len(packed) < 2 * len(ids)

"""The rows that a fit keeps with it: the used columns after shaping, as arrays and JSON with a format version."""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import tvcm_engine

_FORMAT = 2  # 1 has neither runs nor narrowed types


@dataclass(frozen=True)
class Column:
    """Numbers or booleans; or, where there are `levels`, each row's index into them."""

    values: NDArray[Any]
    levels: list[Any] | None = None


def pack(columns: Mapping[str, Column], row_numbers: NDArray[Any] | None) -> bytes:
    """Write columns for the store, exactly but in few bytes: storing them is most of what queueing a fit costs."""
    described = [{"name": name, "levels": one.levels, "type": one.values.dtype.str} for name, one in columns.items()]
    header = {"format": _FORMAT, "columns": described}
    arrays: dict[str, Any] = {}
    for index, column in enumerate(columns.values()):
        values, lengths = _runs(column.values)
        arrays[f"column_{index}"] = _narrowed(values)
        if lengths is not None:
            arrays[f"lengths_{index}"] = _narrowed(lengths)
    if row_numbers is not None and not np.array_equal(row_numbers, np.arange(1, len(row_numbers) + 1)):
        arrays["row_numbers"] = _narrowed(row_numbers)
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return buffer.getvalue()


def _runs(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp] | None]:
    """Each run's value and length where runs are long, as those of ids and baseline covariates are."""
    bits = values.view(f"u{values.itemsize}")  # so that NaN equals NaN, and -0 is not 0
    changes = bits[1:] != bits[:-1]
    if np.count_nonzero(changes) >= len(values) // 2:
        return values, None
    starts = np.flatnonzero(np.r_[True, changes])
    return values[starts], np.diff(starts, append=len(values))


def _narrowed(values: NDArray[Any]) -> NDArray[Any]:
    """Whole numbers in the smallest type that holds them; others as they are."""
    if values.dtype.kind not in "iuf" or not 0 <= values.min(initial=0) <= (most := values.max(initial=0)) < 2**32:
        return values
    whole = values.astype(np.min_scalar_type(int(most)))
    return whole if whole.astype(values.dtype).tobytes() == values.tobytes() else values


def unpack(content: bytes) -> tuple[dict[str, NDArray[Any]], NDArray[Any] | None]:
    """The columns that were packed, with levels looked up, and the row numbers unless they were 1, 2, 3 and so on."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        header = json.loads(arrays["header"].tobytes())
        if header["format"] > _FORMAT:
            raise ValueError("These rows were stored by a newer release.")
        data = {}
        for index, column in enumerate(header["columns"]):
            values, levels = arrays[f"column_{index}"], column["levels"]
            values = values.astype(column.get("type", values.dtype), copy=False)
            if (lengths := arrays.get(f"lengths_{index}")) is not None:
                values = np.repeat(values, lengths)
            data[column["name"]] = values if levels is None else np.array(levels, dtype=object)[values]
        return data, arrays.get("row_numbers")


def unpack_study(content: bytes, specification: dict[str, Any]) -> tvcm_engine.Study:
    """Prepare the study again from packed columns and a stored specification."""
    data, row_numbers = unpack(content)
    return tvcm_engine.prepare(data, tvcm_engine.Specification.model_validate(specification), row_numbers=row_numbers)

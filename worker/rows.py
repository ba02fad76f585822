"""The rows that a fit keeps with it: the used columns after shaping, as arrays and JSON with a format version."""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import tvcm_engine

_FORMAT = 1


@dataclass(frozen=True)
class Column:
    """Numbers or booleans; or, where there are `levels`, each row's index into them."""

    values: NDArray[Any]
    levels: list[Any] | None = None


def pack(columns: Mapping[str, Column], row_numbers: NDArray[Any] | None) -> bytes:
    """Write columns for the store."""
    header = {"format": _FORMAT, "columns": [{"name": name, "levels": one.levels} for name, one in columns.items()]}
    arrays: dict[str, Any] = {f"column_{index}": column.values for index, column in enumerate(columns.values())}
    if row_numbers is not None:
        arrays["row_numbers"] = row_numbers
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return buffer.getvalue()


def unpack_study(content: bytes, specification: dict[str, Any]) -> tvcm_engine.Study:
    """Prepare the study again from packed columns and a stored specification."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != _FORMAT:
            raise ValueError("These rows were stored by a newer release.")
        data = {}
        for index, column in enumerate(header["columns"]):
            values, levels = arrays[f"column_{index}"], column["levels"]
            data[column["name"]] = values if levels is None else np.array(levels, dtype=object)[values]
        row_numbers = arrays.get("row_numbers")
    return tvcm_engine.prepare(data, tvcm_engine.Specification.model_validate(specification), row_numbers=row_numbers)

"""From a shaped table to the plain columns that a fit is identified by and stored with."""

import hashlib
import json

import numpy as np
import polars as pl

from worker.rows import Column


def _column(series: pl.Series) -> Column:
    if series.dtype.is_float() or (
        not series.has_nulls() and (series.dtype.is_integer() or series.dtype == pl.Boolean)
    ):
        return Column(series.to_numpy())
    # Whole numbers with gaps come here too: as floats, long ids would run together.
    if not (series.dtype.is_numeric() or series.dtype == pl.Boolean):
        series = series.cast(pl.String)
    levels = series.drop_nulls().unique().sort()
    codes = series.rank("dense").fill_null(0).cast(pl.UInt32)
    return Column(codes.to_numpy(), [None, *levels.to_list()])


def plain_columns(frame: pl.DataFrame) -> dict[str, Column]:
    """Arrays that the engine reads as it reads the frame."""
    return {series.name: _column(series) for series in frame}


def digest(columns: dict[str, Column]) -> str:
    """The same for the same names and values in the same order of rows, whatever file or request they came in."""
    result = hashlib.sha256()
    for name, column in sorted(columns.items()):
        result.update(json.dumps([name, len(column.values), column.levels]).encode())
        # Formats differ in whether they keep 7 apart from 7.0. Only numbers that a float would round stay whole.
        exact = column.levels is not None or (column.values.dtype.kind in "iu" and _beyond_floats(column))
        result.update(np.ascontiguousarray(column.values, None if exact else "<f8").data)
    return result.hexdigest()


def _beyond_floats(column: Column) -> bool:
    return bool(column.values.max(initial=0) > 2**53 or column.values.min(initial=0) < -(2**53))

"""Which rows a model can use, and their weights."""

import numpy as np

from tvcm_engine.data.columns import Column
from tvcm_engine.numerics.arrays import Floats, Indices, run_starts
from tvcm_engine.schema.errors import InputError, Notice, refusal
from tvcm_engine.schema.specification import Specification


def usable_rows(columns: dict[str, Column], specification: Specification, notices: list[Notice]) -> dict[str, Column]:
    """Leave out the rows with a missing value or no weight, or refuse them."""
    needed = {name: column for name, column in columns.items() if not column.field.endswith("_limit")}
    gaps = {name: missing for name, column in needed.items() if (missing := column.missing).any()}
    if gaps and specification.missing == "error":
        message = 'is missing in {rows}. Fill those cells, or set `missing` to "drop".'
        raise InputError(columns[name].refuse("missing_values", message, gaps[name]).problems[0] for name in gaps)
    causes = [f"{name!r} is missing in {missing.sum():,}" for name, missing in gaps.items()]
    dropped = np.zeros(len(columns[specification.time].values), dtype=bool)
    for missing in gaps.values():
        dropped |= missing
    if specification.weight_column and not dropped.all():
        kept = np.flatnonzero(~dropped)
        column = columns[specification.weight_column].take(kept)
        weights = column.numbers()
        if weights.min() < 0:
            raise column.refuse("negative_weight", "is negative in {rows}. Weights must be zero or more.", weights < 0)
        if weights.min() == 0:
            dropped[kept[weights == 0]] = True
            causes.append(f"the weight is zero in {np.sum(weights == 0):,}")
    if specification.trials and not dropped.all():
        kept = np.flatnonzero(~dropped)
        trials, successes = (
            columns[name].take(kept).numbers() for name in (specification.trials, specification.response_options.column)
        )
        if (untried := (trials == 0) & (successes == 0)).any():
            dropped[kept[untried]] = True
            causes.append(f"there is no trial in {untried.sum():,}")
    if not causes:
        return columns
    if dropped.all():
        message = f"No row can be used: {', '.join(causes)}. Fill those columns or leave them out of the model."
        raise refusal("no_rows", message, field="data")
    message = f"{dropped.sum():,} of {len(dropped):,} rows were left out: {', '.join(causes)}."
    notices.append(Notice(code="rows_dropped", message=message))
    kept = np.flatnonzero(~dropped)
    return {name: column.take(kept) for name, column in columns.items()}


def row_weights(specification: Specification, columns: dict[str, Column], subject: Indices) -> Floats:
    """Return weights that sum to 1. A row of several trials weighs what they would as rows of their own."""
    weights = np.ones(len(subject))
    if specification.trials:
        # The family refuses what is no number of trials, with the faults of the other columns.
        weights = np.maximum(columns[specification.trials].numbers(), 1.0)
    if specification.weight_column:
        weights = weights * columns[specification.weight_column].numbers()
    elif specification.weights == "subject":
        starts = run_starts(subject)
        weights /= np.add.reduceat(weights, starts[:-1]).repeat(np.diff(starts))
    weights /= weights.sum()
    return np.maximum(weights, np.finfo(float).tiny, out=weights)  # a share may underflow

"""V⁻¹ times many columns, as products of small matrices: one for each run of a subject's rows.

With P the matrix that predicts each row from those before it, (K + wI)⁻¹ is a diagonal plus CP and its transpose, for
a diagonal C. A prediction is carried from row to row as one number, so runs bear on each other through only four sums
of each column: what a run hands on, how it takes up what it is handed, and one each for the level and the slope.
"""

import numpy as np

from tvcm_engine.covariance.serial import Serial, recurrence, shifted
from tvcm_engine.numerics.arrays import Floats

_ONE_RUN, _RUN = 32, 16  # rows. Each row costs in proportion to its run's length, and each run a fixed amount besides.


def run_length(rows: int) -> int:
    """Return the length of the equal runs that hold a subject's rows."""
    return rows if rows <= _ONE_RUN else -(-rows // -(-rows // _RUN))


def inverse_in_runs(serial: Serial, scales: Floats, columns: Floats) -> tuple[Floats, Floats | None]:
    """Return a and R with xᵀSV⁻¹Sx = xᵀa + R, for (subjects, rows, columns) x and the (rows, subjects) scales S.

    The rows fill whole runs. R joins a subject's runs, so with one run there is none, and a is SV⁻¹Sx.
    """
    subjects, rows, width = columns.shape
    length = run_length(rows)
    runs = rows // length

    def cut(values: Floats) -> Floats:
        """Turn (rows, subjects) into (length, subjects × runs)."""
        return values.reshape(runs, length, subjects).transpose(1, 2, 0).reshape(length, -1)

    # The next row's prediction keeps a share of this row's, and adds a share of the row itself.
    kept, added = shifted(-serial.below, backward=True), shifted(serial.fading + serial.below, backward=True)
    later, own = added * shifted(serial.inverse_diagonal, backward=True), serial.scales**2
    closing, diagonal = cut((kept * later - own) * scales), cut((added * later + own) * scales**2)
    kept, added = cut(kept), cut(added * scales)
    predictions = np.zeros((length + 1, length + 1, subjects * runs))  # from the run's first prediction, and its rows
    predictions[0, 0] = 1.0
    for row in range(length):
        np.multiply(predictions[row, : row + 1], kept[row], out=predictions[row + 1, : row + 1])
        predictions[row + 1, row + 1] = added[row]
    predictions[:-1] *= closing[:, None]

    effects = np.array([cut(one * scales) for one in serial.series_transposed(serial.orthogonal_effects)[0]])
    matrices = predictions[:-1, 1:] + predictions[:-1, 1:].swapaxes(0, 1)
    matrices.reshape(length**2, -1)[:: length + 1] = diagonal
    if runs == 1:
        matrices -= np.einsum("kas,kbs->abs", effects, effects)
    columns = columns.reshape(-1, length, width)
    solved = (np.ascontiguousarray(matrices.transpose(2, 0, 1)) @ columns).reshape(subjects, rows, width)
    if runs == 1:
        return solved, None
    edges = np.array([*effects, predictions[:-1, 0], predictions[-1, 1:]]).transpose(2, 0, 1).copy()
    sums = (edges @ columns).reshape(subjects, runs, 4, width)
    return solved, _joining(sums, predictions[-1, 0].reshape(subjects, runs).T)


def _joining(sums: Floats, passing: Floats) -> Floats:
    """Return R from the (subjects, runs, 4, columns) sums, and the share of a prediction that passes each run."""
    factors, effects = -passing, sums[:, :, :2].sum(axis=1)
    factors[0] = 0.0
    handed = recurrence(factors, sums[:, :, 3].T.copy()).transpose(2, 0, 1)[..., :-1]
    across = np.ascontiguousarray(handed) @ sums[:, 1:, 2]
    return np.asarray(across + across.mT - effects.mT @ effects)

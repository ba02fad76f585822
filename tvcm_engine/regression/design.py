"""The design matrix Z, which is never formed: its products are accumulated from tables or in chunks."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import methodcaller

import numpy as np

from tvcm_engine.data.schedule import Schedule
from tvcm_engine.data.study import Study
from tvcm_engine.numerics.arrays import BATCH_VALUES, Flags, Floats, Indices, batches, slices
from tvcm_engine.numerics.bands import Band
from tvcm_engine.numerics.linalg import covariance_root, row_products
from tvcm_engine.regression.narrow import Banded
from tvcm_engine.terms.basis import Functions

_FEW_TIMES = 48  # Up to here a column for each time is no dearer than splines.
_KEPT_SUMS = 2**22  # values, or 32 MiB


def blocks_of(bases: Sequence[Functions]) -> list[slice]:
    """Return each basis's columns of Z."""
    return slices(basis.size for basis in bases)


@dataclass(frozen=True, eq=False)
class Design:
    """A weighted regression of `response` on Z, whose block r is covariates[r] × bases[r](time)."""

    schedule: Schedule
    bases: Sequence[Functions]
    covariates: Sequence[Floats]
    response: Floats
    weights: Floats
    offset: Floats | None = None  # added to Zα under a link
    detail: Floats | None = None  # (…, N): what else the family knows of each row
    # No cache is an argument, so that `replace` starts them afresh.
    _tables: dict[Functions, Floats] = field(default_factory=dict, init=False, repr=False)
    _sums: dict[tuple[int, int], Floats] = field(default_factory=dict, init=False, repr=False)
    subject_products: dict[Hashable, dict[int, Floats]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, study: Study) -> "Design":
        """Return a study's regression, as yet without bases."""
        return cls(study.phases, [], list(study.covariates), study.response, study.weights, study.offset, study.detail)

    def with_bases(self, bases: Sequence[Functions]) -> "Design":
        return self._sharing(replace(self, bases=bases), "_sums", "subject_products")

    def _sharing(self, other: "Design", *caches: str) -> "Design":
        vars(other).update({name: vars(self)[name] for name in caches})
        return other

    def shifted(self, origins: Floats) -> "Design":
        """Return the regression on covariates less these origins. The first covariate is 1, and its origin 0."""
        covariates = [values - at if at else values for values, at in zip(self.covariates, origins, strict=True)]
        shifted, sums, at = replace(self, covariates=covariates), self._sums, np.append(origins, 0.0)
        for (first, second), own in sums.items():
            shifted._sums[first, second] = (
                own - at[first] * sums[second, 0] - at[second] * (sums[first, 0] - at[first] * sums[0, 0])
            )
        return self._sharing(shifted, "subject_products")

    def take(self, rows: Indices) -> "Design":
        """Return the regression on some rows, with no offset."""
        covariates = [values[rows] for values in self.covariates]
        taken = Design(self.schedule.take(rows), self.bases, covariates, self.response[rows], self.weights[rows])
        taken._tables.update(self._tables)
        return taken

    @cached_property
    def rounded(self) -> "Design":
        """The regression on tabulated times, whose sums are cheap. It is for starting values and for screening."""
        schedule = self.schedule.rounded
        return self if schedule is self.schedule else self._sharing(replace(self, schedule=schedule), "_sums")

    @cached_property
    def blocks(self) -> list[slice]:
        return blocks_of(self.bases)

    @property
    def size(self) -> int:
        return int(self.blocks[-1].stop)

    @cached_property
    def products(self) -> Floats:
        """[Z y]ᵀ W [Z y], of shape (p + 1, p + 1)."""
        index, size = self.schedule.time_index, self.size
        products = np.zeros((size + 1, size + 1))
        if index is None and self.narrow:
            return self.narrow.products(self.covariates, self.response, self.weights)
        if index is None:
            for rows in batches(self.schedule.rows, max(BATCH_VALUES // size, 1024)):
                chunk = self.weighted_rows(rows)
                products += chunk.T @ chunk
            return products

        # Rows at one time share their basis values, so block (r, s) is Σₜ (Σ w xᵣ xₛ) Bᵣ(t) Bₛ(t)ᵀ.
        tables = [*map(self.table, self.bases), np.ones((len(self.schedule.distinct_times), 1))]
        blocks = [*self.blocks, slice(size, size + 1)]
        for (first, second), sums in self.sums_by_time():
            part = (tables[first].T * sums) @ tables[second]
            products[blocks[first], blocks[second]], products[blocks[second], blocks[first]] = part, part.T
        return products

    def sums_by_time(self) -> Iterator[tuple[tuple[int, int], Floats]]:
        """Yield Σ w xᵣ xₛ at each of the `rounded` times, for s ≤ r and with y as the last x.

        They serve every basis, so they are kept, unless many terms at many times would make them large.
        """
        if self._sums:
            yield from self._sums.items()
            return
        columns, index = [*self.covariates, self.response], self.schedule.rounded_index
        times = len(self.schedule.rounded.distinct_times)
        kept: dict[tuple[int, int], Floats] = {}
        for first, column in enumerate(columns):
            sums = np.zeros((first + 1, times))
            for rows in batches(len(index), BATCH_VALUES // 4):
                weighted = self.weights[rows] * column[rows]
                for second in range(first + 1):
                    sums[second] += np.bincount(index[rows], weighted * columns[second][rows], times)
            pairs = {(first, second): values for second, values in enumerate(sums)}
            if len(columns) ** 2 * times <= _KEPT_SUMS:
                kept |= pairs
            yield from pairs.items()
        self._sums.update(kept)

    def predict(self, coefficients: Floats) -> Floats:
        """Return Zα."""
        fitted = np.zeros(self.schedule.rows)
        for rows, banded in self._chunks():
            fitted[rows] = self._predict_chunk(coefficients, rows, banded)
        return fitted

    def linear_predictor(self, coefficients: Floats) -> Floats:
        """Return Zα plus the offset."""
        return self.predict(coefficients) if self.offset is None else self.predict(coefficients) + self.offset

    def residual_scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return each subject's ZᵢᵀWᵢeᵢ (n, p) and eᵢᵀWᵢeᵢ (n,)."""
        scores, squares = np.zeros((self.schedule.subjects, self.size)), np.empty(self.schedule.rows)
        for rows, banded in self._chunks():
            residuals = self.response[rows] - self._predict_chunk(coefficients, rows, banded)
            squares[rows] = (weighted := self.weights[rows] * residuals) * residuals
            self._add_subject_sums(scores, weighted, rows, banded)
        return scores, np.add.reduceat(squares, self.schedule.starts[:-1])

    def subject_sums(self, values: Floats) -> Floats:
        """Return each subject's Zᵢᵀvᵢ."""
        sums = np.zeros((self.schedule.subjects, self.size))
        for rows, banded in self._chunks():
            self._add_subject_sums(sums, values[rows], rows, banded)
        return sums

    def _add_subject_sums(self, sums: Floats, values: Floats, rows: slice, banded: Banded) -> None:
        schedule, (band, tables, _) = self.schedule, banded
        subjects = slice(schedule.subject[rows.start], schedule.subject[rows.stop - 1] + 1)
        starts = np.clip(schedule.starts[subjects.start : subjects.stop + 1] - rows.start, 0, len(values))
        if (fixed := self.subject_covariates) is None:
            for block, table, covariate in zip(self.blocks, tables, self.covariates, strict=True):
                sums[subjects, block] += band.sums(values * covariate[rows], starts, len(table)) @ table
            return
        summed = band.sums(values, starts, len(tables[0]))
        shared = {basis: summed @ table for basis, table in dict(zip(self.bases, tables, strict=True)).items()}
        for block, basis, covariate in zip(self.blocks, self.bases, fixed[:, subjects, None], strict=True):
            sums[subjects, block] += shared[basis] * covariate

    @cached_property
    def subject_covariates(self) -> Floats | None:
        """The (terms, subjects) covariates, if none changes within a subject."""
        same = self.schedule.subject[1:] == self.schedule.subject[:-1]
        if any(((one[1:] != one[:-1]) & same).any() for one in self.covariates):
            return None
        return np.array([one[self.schedule.starts[:-1]] for one in self.covariates])

    def leverages(self, inverse: Floats) -> Floats:
        """Return each subject's Σ w zᵀA⁻¹z. Times that are not tabulated are rounded: this only screens subjects."""
        schedule, tables = self.schedule, [self.rounded.table(basis) for basis in self.bases]
        band, fixed, total = Band(schedule.rounded_index), self.subject_covariates, np.zeros(schedule.subjects)
        summed = band.sums(self.weights, schedule.starts, len(tables[0]))
        for first, block in enumerate(self.blocks):
            pairs = zip(self.blocks[: first + 1], tables, strict=False)
            forms = np.array([row_products(tables[first] @ inverse[block, other], table) for other, table in pairs])
            forms[:first] *= 2
            if fixed is not None:
                total += np.einsum("it,ti->i", summed @ forms.T, fixed[: first + 1]) * fixed[first]
                continue
            inner = sum(band.times(form) * one for form, one in zip(forms, self.covariates, strict=False))
            total += np.add.reduceat(inner * self.covariates[first] * self.weights, schedule.starts[:-1])
        return total

    def subject_rows(self, subjects: Indices) -> Iterator[tuple[Indices, Floats]]:
        """Yield batches of subjects, each with its rows of √W [Z y] as (subjects, rows, p + 1), padded with zeros.

        A very long subject comes as p + 1 rows that have the same cross-products.
        """
        for batch, rows, present in self.schedule.padded_rows(subjects, self._batch_rows):
            if rows.shape[1] > self._batch_rows:
                yield batch, self._compressed(int(batch[0]), self._batch_rows)[None]
            else:
                yield batch, self.weighted_rows(rows.ravel(), present.ravel()).reshape(*rows.shape, -1)

    @property
    def _batch_rows(self) -> int:
        return max(BATCH_VALUES // (self.size + 1), 2 * self.size + 2)

    def _compressed(self, subject: int, longest: int) -> Floats:
        first, stop = self.schedule.starts[subject : subject + 2]
        products = np.zeros((self.size + 1, self.size + 1))
        for part in batches(stop - first, longest):
            rows = self.weighted_rows(slice(first + part.start, first + part.stop))
            products += rows.T @ rows
        return covariance_root(products)

    def weighted_rows(self, rows: slice | Indices, scale: Flags | Floats | float = 1.0) -> Floats:
        """Return (rows, p + 1) of √W [Z y], laid out by column so that NumPy's inner loops are long."""
        root = np.sqrt(self.weights[rows]) * scale
        result = np.empty((self.size + 1, len(root)))
        for block, values, covariate in zip(self.blocks, self.at_rows(rows), self.covariates, strict=True):
            np.multiply(values, covariate[rows] * root, out=result[block])
        np.multiply(self.response[rows], root, out=result[-1])
        return result.T

    def table(self, basis: Functions) -> Floats:
        """Return the (distinct times, size) values, laid out by column."""
        if basis not in self._tables:
            self._tables[basis] = np.asfortranarray(basis.values(self.schedule.distinct_times))
        return self._tables[basis]

    def at_rows(self, rows: slice | Indices) -> list[Floats]:
        """Return each term's (size, rows) basis values, evaluating a shared basis once."""
        schedule = self.schedule
        if schedule.time_index is None:
            times = schedule.unit_times(rows)
            values = {basis: basis.values(times).T for basis in set(self.bases)}
        else:
            values = {basis: self.table(basis).T.take(schedule.time_index[rows], axis=1) for basis in set(self.bases)}
        return [values[basis] for basis in self.bases]

    @cached_property
    def narrow(self) -> Banded | None:
        """The bases on a band of few columns, if there is one."""
        if (index := self.schedule.time_index) is not None and len(self.schedule.distinct_times) <= _FEW_TIMES:
            return Banded.by_time(index, self.bases, self.table)
        return Banded.by_spline(self.schedule, self.bases)

    def _chunks(self) -> Iterator[tuple[slice, Banded]]:
        """Yield runs of rows with their bases."""
        index = self.schedule.time_index
        if whole := self.narrow if index is None else Banded.by_time(index, self.bases, self.table):
            yield from ((rows, whole.take(rows)) for rows in batches(self.schedule.rows, BATCH_VALUES // 4))
            return
        for rows in batches(self.schedule.rows, max(BATCH_VALUES // sum(one.size for one in set(self.bases)), 1024)):
            times = self.schedule.unit_times(rows)
            yield rows, Banded.by_time(np.arange(len(times)), self.bases, methodcaller("values", times))

    def _predict_chunk(self, coefficients: Floats, rows: slice, banded: Banded) -> Floats:
        fitted = np.zeros(rows.stop - rows.start)
        for block, table, covariate in zip(self.blocks, banded.tables, self.covariates, strict=True):
            fitted += banded.band.times(table @ coefficients[block]) * covariate[rows]
        return fitted

"""All that a finished fit needs to answer questions. It holds no row of data and no subject's id."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvcm_engine.covariance.covariance import Covariance
from tvcm_engine.data.study import Coding
from tvcm_engine.families.family import Family
from tvcm_engine.inference.degrees import NORMAL, typical
from tvcm_engine.inference.uncertainty import Uncertainty
from tvcm_engine.numerics.arrays import Floats
from tvcm_engine.regression.design import blocks_of
from tvcm_engine.results.combinations import Combination, Profile, stacked
from tvcm_engine.results.pieces import Pieces
from tvcm_engine.schema.errors import Notice
from tvcm_engine.schema.specification import Specification
from tvcm_engine.schema.summary import Summary
from tvcm_engine.terms.basis import Basis

# Every other warning tells of how the data were read or the basis was chosen, and casts no doubt on the answers.
_CAUTIONS = (
    "basis_too_coarse",
    "codes_as_numbers",
    "covariance_simplified",
    "few_subjects",
    "late_baseline",
    "near_separation",
    "not_converged",
    "outlying_time",
    "outlying_value",
    "partial_follow_up",
    "repeated_times",
    "single_subject_support",
    "singular_replicates",
    "strong_prior",
    "unstable_between_times",
    "unsupported_times",
)


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """A fit. Its arrays are in the model's standardised units."""

    specification: Specification
    summary: Summary
    warnings: tuple[Notice, ...]
    coding: Coding
    anchor: Floats  # (terms,): the standardised covariates at which the model's first curve holds
    checksums: list[float] | None  # of the rows; stored format 1 has none
    bases: list[Basis]
    family: Family
    within_subjects: Covariance
    uncertainty: Uncertainty
    penalty: Floats  # (p, p)
    rug: Floats

    def __post_init__(self) -> None:
        self.rug.flags.writeable = False

    def degrees_of_freedom(self, multipliers: Floats, unit_times: Floats) -> Floats | float:
        """Return those of profiles (…, terms) at these times, or one for all. A huge number stands for the normal."""
        return self.degrees_along(multipliers)(unit_times)

    def degrees_along(self, multipliers: Floats) -> Callable[[Floats], Floats | float]:
        """Return `degrees_of_freedom` as a function of the times alone."""
        if self.uncertainty.shares is None:
            degrees = self.summary.intervals.degrees_of_freedom or NORMAL
            return lambda _: degrees
        at, phases = self.uncertainty.shares.along(multipliers), self.coding.phases
        return lambda unit_times: at(phases(unit_times))

    @cached_property
    def term_degrees(self) -> Callable[[Floats], Floats | float]:
        """The degrees of freedom (terms, times) of the reported coefficients."""
        return self.degrees_along(np.array([profile.multipliers for profile in self.term_profiles]))

    def average_degrees(self, multipliers: Floats, start: float, stop: float) -> Floats | float:
        """Return the degrees of freedom (…, 1) of an average between two unit times."""
        degrees = self.degrees_of_freedom(multipliers, np.linspace(start, stop, 9))
        return degrees if isinstance(degrees, float) else typical(degrees)

    @cached_property
    def cautions(self) -> list[Notice]:
        """The fit's warnings that bear on every answer."""
        return [notice for notice in self.warnings if notice.code in _CAUTIONS]

    @cached_property
    def for_derivatives(self) -> "State":
        """The fit as derivatives see it."""
        return replace(self, uncertainty=self.uncertainty.for_derivatives())

    @cached_property
    def term_profiles(self) -> list[Profile]:
        """Each reported coefficient. The intercept is the curve at covariates of zero."""
        at_zero = self.row_multipliers(np.eye(len(self.coding.terms), 1))[0]
        columns = zip(self.coding.terms[1:], self.coding.response_unit * self.coding.standardiser.T[1:], strict=True)
        return [
            Profile("intercept", at_zero, self.coding.response_origin),
            *(Profile(term.name, own) for term, own in columns),
        ]

    @cached_property
    def term_combinations(self) -> list[Combination]:
        """The reported coefficients in order, as a few stacks."""
        return [self.combine(stack) for stack in stacked(self.term_profiles, self.bases)]

    @cached_property
    def term_pieces(self) -> Pieces | None:
        """The same as polynomials, if they are splines whose limits need no draws."""
        return Pieces.of(self.term_combinations, self.bases) if self.uncertainty.draws is None else None

    def combine(self, profile: Profile) -> Combination:
        """Return a profile's own coefficients."""
        return Combination.of(profile, self.bases, self._blocks, self.uncertainty)

    @cached_property
    def _blocks(self) -> list[slice]:
        return blocks_of(self.bases)

    def row_multipliers(self, plain_terms: Floats) -> Floats:
        """Turn the (terms, rows) plain terms into the multipliers (rows, terms) of the mean."""
        return self.coding.response_unit * ((self.coding.standardiser @ plain_terms).T - self.anchor)

    def tables(self, unit_times: Floats, derivative: int = 0) -> list[Floats]:
        """Return each term's (times, size) basis values, with derivatives per unit of the user's time."""
        phases, span = self.coding.phases(unit_times), self.coding.period or self.coding.duration
        values = {basis: basis.continued(phases, derivative) for basis in set(self.bases)}
        if derivative:
            values = {basis: table * span**-derivative for basis, table in values.items()}
        return [values[basis] for basis in self.bases]

    def averages(self, start: float, stop: float, derivative: int = 0) -> list[Floats]:
        """Return each term's (1, size) average of its basis, or of a derivative, between two unit times."""
        if derivative:  # exact even where the derivative has jumps
            ends = self.tables(np.array([start, stop]), derivative - 1)
            return [(table[1:] - table[:1]) / ((stop - start) * self.coding.duration) for table in ends]
        start, stop = start / self.coding.cycle, stop / self.coding.cycle
        total: Floats
        averages = {}
        for basis in set(self.bases):
            if self.coding.period:
                whole, parts = np.divmod([start, stop], 1)
                total = (
                    np.diff(whole) * basis.integral(0, 1) + basis.integral(0, parts[1]) - basis.integral(0, parts[0])
                )
            else:
                total = basis.integral(start, stop)
            averages[basis] = total[None] / (stop - start)
        return [averages[basis] for basis in self.bases]

    @property
    def span(self) -> float:
        """The unit time up to which bands and tests go. A curve that repeats needs one cycle."""
        return min(self.coding.cycle, 1.0)

    @cached_property
    def fine_grid(self) -> Floats:
        """Unit times that follow every bend of every curve, on which bands and tests are calibrated."""
        pieces = [
            np.linspace(basis.breaks[:-1], basis.breaks[1:], 12, endpoint=False).ravel() for basis in set(self.bases)
        ]
        times = np.concatenate(pieces) * self.coding.cycle
        return np.unique(np.concatenate([np.linspace(0, self.span, 257), times[times < self.span]]))

"""Covariates and their products, as standardised terms."""

from itertools import product

import numpy as np

from tvcm_engine.data.columns import Column
from tvcm_engine.data.study import Term
from tvcm_engine.data.variables import Variable, is_constant, standardise
from tvcm_engine.numerics.arrays import Floats, Indices
from tvcm_engine.schema import limits
from tvcm_engine.schema.errors import refusal
from tvcm_engine.schema.specification import Covariate, Specification


class Terms:
    """Collects the terms, and their (terms, N) `values`."""

    def __init__(
        self, variables: list[Variable], pairs: list[tuple[int, int]], subject: Indices, weights: Floats
    ) -> None:
        sizes = [len(variable.term_names) for variable in variables]
        count, rows = 1 + sum(sizes) + sum(sizes[first] * sizes[second] for first, second in pairs), len(subject)
        if count > limits.MAX_TERMS or count * rows > limits.MAX_DATA_VALUES:
            raise refusal(
                "model_too_large",
                f"The model has {count:,} terms on {rows:,} rows; the limits are {limits.MAX_TERMS} terms and "
                f"{limits.MAX_DATA_VALUES:,} for terms × rows. Use fewer covariates or merge levels.",
                field="covariates",
            )
        self.values, self.terms = (
            np.empty((count, rows)),
            [Term(name="intercept", covariate=None, origin=0.0, unit=1.0)],
        )
        self.values[0], self._weights, self._same_subject = 1.0, weights, subject[1:] == subject[:-1]

    def add_covariate(self, position: int, variable: Variable, column: Column) -> None:
        for name, values in zip(variable.term_names, variable.encode(column), strict=True):
            if is_constant(values):
                raise column.refuse(
                    "constant_covariate", "is constant in the rows used. Remove it from the covariates."
                )
            self._add(name, position, values, [])

    def add_products(self, specification: Specification, first_time: float) -> None:
        """Add every interaction.

        A factor is centred, so that smoothing depends on no origin or reference level, wherever that leaves the model
        the same: the other factor's own curve must then be able to take up a multiple of the product's.
        """
        options, pairs = specification.effect_options, specification.interacting
        for position, pair in enumerate(pairs, len(options) - len(pairs)):
            centred = [_holds(options[other], options[position], first_time) for other in pair[::-1]]
            members = ([place for place, term in enumerate(self.terms) if term.covariate == own] for own in pair)
            for places in product(*members):
                first, second = factors = [self.terms[place] for place in places]
                origins = [term.origin * own for term, own in zip(factors, centred, strict=True)]
                centres = [self.values[place] * term.unit for place, term in zip(places, factors, strict=True)]
                plain = (centres[0] + first.origin) * (centres[1] + second.origin)
                if np.abs(plain).max() < 1e-9 * first.unit * second.unit:
                    message = (
                        f"No row has both {first.name} and {second.name}. Merge levels, or remove the interaction."
                    )
                    raise refusal("empty_interaction", message, field="interactions")
                values = (centres[0] + (first.origin - origins[0])) * (centres[1] + (second.origin - origins[1]))
                if np.ptp(values) < 1e-9 * first.unit * second.unit:
                    message = (
                        f"The product of {first.name} and {second.name} adds nothing to them. Remove the interaction."
                    )
                    raise refusal("collinear_covariate", message, field="interactions")
                self._add(f"{first.name}:{second.name}", position, values, list(zip(places, origins, strict=True)))

    def _add(self, name: str, position: int, values: Floats, factors: list[tuple[int, float]]) -> None:
        while any(term.name == name for term in self.terms):
            name += " (covariate)"
        origin, unit = standardise(values, self._weights, own := self.values[len(self.terms)])
        steps = np.flatnonzero((own[1:] != own[:-1]) & self._same_subject)
        changes = bool((np.abs(own[steps + 1] - own[steps]) > 1e-9).any())
        self.terms.append(
            Term(name=name, covariate=position, origin=origin, unit=unit, factors=factors, changes=changes)
        )


def _holds(effect: Covariate, other: Covariate, first_time: float) -> bool:
    """Tell whether every curve of another effect is one that this effect can have."""
    if effect.zero_until == other.zero_until:
        return not other.varying or (effect.varying and effect.knots is None)
    kinked = other.zero_until is not None and other.zero_until > first_time
    return effect.varying and effect.knots is None and effect.zero_until is None and not kinked

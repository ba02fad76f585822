"""Binary responses."""

from typing import Any, ClassVar

import numpy as np
from scipy.special import logit

from tvcm_engine.data.columns import find_level, label
from tvcm_engine.data.study import Coding
from tvcm_engine.data.variables import Variable
from tvcm_engine.families.family import EXTREME_PREDICTOR, LARGEST_PREDICTOR, Columns, Family, Outcome, near_separation
from tvcm_engine.numerics.arrays import Floats
from tvcm_engine.regression.design import Design
from tvcm_engine.schema.errors import Notice
from tvcm_engine.schema.specification import Specification

_PLAIN_OUTCOMES = (["0", "1"], ["false", "true"], ["no", "yes"], ["n", "y"])


class Binomial(Family):
    """The logit link. The response is a variable whose second level is the event."""

    dispersion: ClassVar[float | None] = 1.0

    @classmethod
    def read(cls, columns: Columns, specification: Specification, weights: Floats, notices: list[Notice]) -> Outcome:
        options = specification.response_options
        column = columns[options.column]
        distinct, positions = column.levels()
        if len(distinct) == 1:
            raise column.refuse("constant_response", "has one value in the rows used. Both outcomes must occur.")
        if len(distinct) > 2:
            commonest = np.argsort(-np.bincount(positions), kind="stable")[:2]
            raise column.refuse(
                "not_binary",
                f"has {len(distinct):,} distinct values, and the binomial family needs two. Recode {{rows}}; "
                "or give `trials` for counts of successes, or the ordinal family for grades.",
                ~np.isin(positions, commonest),
            )
        levels = sorted(map(label, distinct), key=str.casefold) if column.labels else [label(one) for one in distinct]
        if options.event is not None:
            if (event := find_level(options.event, levels)) is None:
                raise column.refuse("unknown_level", "does not have the `event` label. Check its spelling and case.")
            levels.sort(key=lambda level: level == event)
        elif [level.casefold() for level in levels] not in _PLAIN_OUTCOMES:
            message = f"The later of the two labels of {column.name!r} is the event. "
            message += "Set the response's `event` to choose."
            notices.append(Notice(code="event_assumed", message=message))
        return Outcome.of("binomial", Variable(column=column.name, levels=levels), column)

    def mean(self, predictor: Floats) -> tuple[Floats, Floats]:
        bounded = np.clip(predictor, -LARGEST_PREDICTOR, LARGEST_PREDICTOR)
        odds = np.exp(bounded)
        return (mean := odds / (1 + odds)), mean / (1 + odds)

    def level(self, design: Design) -> float:
        return float(logit(design.weights @ design.response))

    def deviance(self, design: Design, predictor: Floats) -> float:
        normaliser = np.maximum(predictor, 0.0) + np.log1p(np.exp(-np.abs(predictor)))  # twice as fast as `logaddexp`
        return float(2 * design.weights @ (normaliser - design.response * predictor))

    def cautions(self, design: Design, predictor: Floats) -> list[Notice]:
        return near_separation(np.abs(predictor) > EXTREME_PREDICTOR, "probability is within 0.00001 of 0 or 1")

    def describe(self, design: Design, coding: Coding) -> dict[str, Any]:
        return {"event": coding.response.levels and coding.response.levels[1]}

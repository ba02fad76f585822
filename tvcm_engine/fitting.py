"""The method's outline: choose the smoothing, solve, measure the uncertainty, and describe the fit."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from tvcm_engine.covariance import COVARIANCES
from tvcm_engine.covariance.covariance import Covariance
from tvcm_engine.data.study import Study
from tvcm_engine.estimation.loop import DivergenceError
from tvcm_engine.estimation.model import Model
from tvcm_engine.families import FAMILIES
from tvcm_engine.inference.uncertainty import infer
from tvcm_engine.numerics.arrays import Progress, portion
from tvcm_engine.preparation import prepare
from tvcm_engine.regression.design import Design
from tvcm_engine.results.describing import describe
from tvcm_engine.results.fit import Fit
from tvcm_engine.schema.errors import Notice
from tvcm_engine.schema.specification import Specification, Variational, Wls
from tvcm_engine.smoothing import SMOOTHERS
from tvcm_engine.smoothing.smoother import Smoothed, Smoother


def fit(data: Any, **specification: Any) -> Fit:
    """Fit y(t) = x(t)ᵀβ(t) + ε(t).

    Parameters
    ----------
    data : mapping of columns, list of rows, or a pandas or polars frame
        None, NaN and blank text are missing values. Time must be a number.
    **specification
        The fields of `Specification`; `subject`, `time` and `response` are required.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the data cannot be fitted so.
    pydantic.ValidationError
        If the specification is wrong in itself. Both are a `ValueError`.
    """
    return fit_study(prepare(data, Specification(**specification)))


def check(study: Study) -> None:
    """Raise the `InputError` that `fit_study` would, as far as one pass over the rows can tell.

    Parameters
    ----------
    study : Study
        From `prepare`.
    """
    smoother_of(study)


def fit_study(study: Study, progress: Progress | None = None) -> Fit:
    """Fit a prepared study.

    Parameters
    ----------
    study : Study
        From `prepare`.
    progress : callable, optional
        Called with shares from 0 to 1. It may raise to stop the work.

    Returns
    -------
    Fit
    """
    report, specification = progress or (lambda _: None), study.specification
    estimated = 0.9 if isinstance(specification.method_options, Wls | Variational) else 0.1
    smoother = smoother_of(study)
    smoothed = _smoothed(smoother, portion(report, 0.0, estimated))
    report(estimated)
    inference = infer(smoother, smoothed, specification, portion(report, estimated, 1.0))
    state = describe(study, smoother, smoothed, inference)
    report(1.0)
    return Fit(state)


def _smoothed(smoother: Smoother, progress: Progress) -> Smoothed:
    """Fit, doing without a covariance that only adds precision if it fails, or leads the curves away from the rows."""
    if not smoother.model.covariance.optional:
        return smoother.fit(progress)
    with suppress(DivergenceError, np.linalg.LinAlgError):
        if not (smoothed := smoother.fit(progress)).estimate.has_strayed:
            return smoothed
    message = (
        "No covariance could be learned, so rows were weighted as if independent. Intervals still allow for "
        "correlation, but dropout is not corrected for."
    )
    smoother.model = replace(smoother.model, covariance=Covariance())
    smoothed = smoother.fit(progress)
    notices = [Notice(code="covariance_simplified", message=message), *smoothed.estimate.notices]
    return replace(smoothed, estimate=replace(smoothed.estimate, notices=notices))


def smoother_of(study: Study) -> Smoother:
    """Look up the study's family, covariance and smoother, and join them."""
    specification, design = study.specification, Design.of(study)
    family = FAMILIES[study.family].starting(design, not specification.is_fixed_kernel)
    covariance = COVARIANCES[specification.covariance_name].starting(design, family.linear)
    model = Model.of(study, family, covariance)
    options = specification.basis, specification.effect_options, specification.method_options
    return SMOOTHERS[specification.smoother_name](model, *options)

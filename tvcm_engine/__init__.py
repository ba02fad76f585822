"""Time-varying coefficient models, y(t) = x(t)ᵀβ(t) + ε(t), for longitudinal data.

The public interface is what this module exports, and `tvcm_engine.simulation`.
"""

from tvcm_engine import simulation
from tvcm_engine.data.study import Study, prepare
from tvcm_engine.errors import InputError, Notice
from tvcm_engine.fitted import Fit
from tvcm_engine.fitting import check, fit, fit_study
from tvcm_engine.queries import ContrastQuery, CurveQuery, DiagnosticsQuery, GridQuery, PredictionQuery
from tvcm_engine.specification import Specification

__version__ = "0.1.0"
__all__ = [
    "ContrastQuery",
    "CurveQuery",
    "DiagnosticsQuery",
    "Fit",
    "GridQuery",
    "InputError",
    "Notice",
    "PredictionQuery",
    "Specification",
    "Study",
    "__version__",
    "check",
    "fit",
    "fit_study",
    "prepare",
    "simulation",
]

"""Time-varying coefficient models, y(t) = x(t)ᵀβ(t) + ε(t), for longitudinal data.

The public interface is what this module exports, and `tvcm_engine.simulation`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tvcm_engine import simulation
    from tvcm_engine.data.study import Study
    from tvcm_engine.fitting import check, fit, fit_study
    from tvcm_engine.preparation import prepare
    from tvcm_engine.results.fit import Fit
    from tvcm_engine.schema.errors import InputError, Notice
    from tvcm_engine.schema.queries import ContrastQuery, CurveQuery, DiagnosticsQuery, GridQuery, PredictionQuery
    from tvcm_engine.schema.specification import Specification

__version__ = "0.2.0"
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

_HOMES = ("schema.errors", "schema.specification", "schema.queries", "preparation", "results.fit", "fitting")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        # Importing on first use spares SciPy's start-up to processes that need only the specification or the errors.
        if name == "simulation":
            return import_module(f"{__name__}.simulation")
        for home in _HOMES if name in __all__ else ():
            if hasattr(module := import_module(f"{__name__}.{home}"), name):
                return globals().setdefault(name, getattr(module, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__

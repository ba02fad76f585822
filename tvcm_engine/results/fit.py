"""The finished fit that users hold."""

from typing import Any, TypeVar

from pydantic import TypeAdapter

from tvcm_engine.data.study import Study
from tvcm_engine.numerics.arrays import Floats
from tvcm_engine.results import storage
from tvcm_engine.results.curves import coefficient_arrays, coefficient_curves, contrast_curve, curve_draws
from tvcm_engine.results.diagnostics import diagnostics_of, residuals_of
from tvcm_engine.results.predictions import predict
from tvcm_engine.results.significance import term_tests
from tvcm_engine.results.state import State
from tvcm_engine.schema.answers import Contrast, Curves, Diagnostics, Draws, Predictions, Residuals, Tests
from tvcm_engine.schema.errors import Notice
from tvcm_engine.schema.queries import ContrastQuery, CurveQuery, DiagnosticsQuery, GridQuery, Level, PredictionQuery
from tvcm_engine.schema.specification import Request, Specification, plain
from tvcm_engine.schema.summary import Summary

_Query = TypeVar("_Query", bound=Request)
_LEVEL: TypeAdapter[float] = TypeAdapter(Level)


def _used(rows: Any, names: list[str]) -> Any:
    """Keep the columns that the model reads, since the others may hold anything. NaN becomes a missing value."""
    if isinstance(rows, list):
        return [_used(row, names) for row in rows]
    if isinstance(rows, dict) or hasattr(rows, "columns"):
        given = list(getattr(rows, "columns", rows))
        kept = [name for name in given if name in names] or given
        return {name: _used(plain(rows[name]), names) for name in kept}
    return None if type(rows).__name__ == "NAType" or rows != rows else rows


def _query(model: type[_Query], query: _Query | None, fields: dict[str, Any]) -> _Query:
    if query is None:
        return model(**fields)
    if fields or not isinstance(query, model):
        raise TypeError(f"Give either a {model.__name__} or its fields as keywords.")
    return query


class Fit:
    """An immutable fit, which holds no row of data and no subject's id.

    Each question takes its query model, or that model's fields as keywords: ``fit.coefficients(times=[0, 7])``.
    """

    __slots__ = ("_state",)

    def __init__(self, state: State) -> None:
        self._state = state

    def __repr__(self) -> str:
        summary = self.summary
        terms = ", ".join(term.name for term in summary.terms)
        return f"Fit({summary.response} ~ {terms}; {summary.method}, {summary.rows} rows, {summary.subjects} subjects)"

    @property
    def summary(self) -> Summary:
        """Sizes, terms, smoothing and information criteria."""
        return self._state.summary

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What to know before drawing conclusions."""
        return self._state.warnings

    @property
    def specification(self) -> Specification:
        """The model, with its defaults and seed filled in."""
        return self._state.specification

    @property
    def rug(self) -> Floats:
        """The distinct observed times, thinned to at most 500."""
        return self._state.rug

    def coefficients(self, query: CurveQuery | None = None, /, **fields: Any) -> Curves:
        """Return every β(t), or a derivative, with intervals and on request its average over a window.

        Parameters
        ----------
        query : CurveQuery, optional
            The question as a model. Give either this or its fields.
        times : sequence of float, optional
            The times to answer at. By default an even grid.
        start, stop : float, optional
            The ends of that grid. By default those of the observed range.
        points : int, optional
            The size of that grid: 101 by default, or 11 for draws.
        extrapolate : bool, default False
            Continue curves as straight lines outside the observed range.
        level : float, default 0.95
            The confidence level.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            Whether the intervals hold at each time, or at all times at once.
        derivative : {0, 1, 2}, default 0
            Per unit of time.
        scale : {"link", "ratio"}, default "link"
            `ratio` gives odds or rate ratios.
        window : pair of float, optional
            Also give each curve's average between these two times.
        """
        return coefficient_curves(self._state, _query(CurveQuery, query, fields))

    def contrast(self, query: ContrastQuery | None = None, /, **fields: Any) -> Contrast:
        """Return the difference between the covariate profiles `first` and `second`.

        Parameters
        ----------
        query : ContrastQuery, optional
            The question as a model. Give either this or its fields.
        first, second : mapping
            A value for each covariate that differs. Those that neither names are held equal.
        **fields
            Those of `coefficients`.
        """
        return contrast_curve(self._state, _query(ContrastQuery, query, fields))

    def predictions(self, query: PredictionQuery | None = None, /, **fields: Any) -> Predictions:
        """Return the response at the rows of `data`.

        Parameters
        ----------
        query : PredictionQuery, optional
            The question as a model. Give either this or its fields.
        data : mapping of columns, list of rows, or a frame
            The time and every covariate. Other columns are ignored.
        history : the same, optional
            One patient's measurements so far, response included, to predict that patient's own course.
        interval : {"confidence", "prediction"}, default "confidence"
            For the mean, or for one new measurement.
        level : float, default 0.95
            The confidence level.
        extrapolate : bool, default False
            Continue curves as straight lines outside the observed range.
        """
        names = [*self.specification.columns, *self.specification.covariate_names]
        fields |= {name: _used(fields[name], names) for name in {"data", "history"} & set(fields)}
        return predict(self._state, _query(PredictionQuery, query, fields))

    def tests(self, level: float = 0.95) -> Tests:
        """Test whether each effect is zero, and whether it is constant.

        Parameters
        ----------
        level : float, default 0.95
            That of the simultaneous band whose windows are reported.
        """
        return term_tests(self._state, _LEVEL.validate_python(level))

    def draws(self, query: GridQuery | None = None, /, **fields: Any) -> Draws:
        """Return the draws or replicates of every β(t).

        Parameters
        ----------
        query : GridQuery, optional
            The question as a model. Give either this or its fields.
        times : sequence of float, optional
            The times to answer at. By default an even grid.
        start, stop : float, optional
            The ends of that grid. By default those of the observed range.
        points : int, optional
            The size of that grid: 101 by default, or 11 for draws.
        extrapolate : bool, default False
            Continue curves as straight lines outside the observed range.
        """
        return curve_draws(self._state, _query(GridQuery, query, fields))

    def diagnostics(
        self, query: DiagnosticsQuery | None = None, study: Study | None = None, **fields: Any
    ) -> Diagnostics:
        """Return information criteria and, given the rows, residuals, influence and cross-validation.

        Parameters
        ----------
        query : DiagnosticsQuery, optional
            The question as a model. Give either this or its fields.
        study : Study, optional
            The fit's rows again, from ``prepare(data, fit.specification)``.
        folds : int, optional
            Cross-validate with this many folds.
        fold_by : {"row", "subject"}, default "row"
            What is dealt into the folds.
        """
        return diagnostics_of(self._state, _query(DiagnosticsQuery, query, fields), study)

    def residuals(self, study: Study) -> Residuals:
        """Return observed and fitted values.

        Parameters
        ----------
        study : Study
            The fit's rows again, from ``prepare(data, fit.specification)``.
        """
        return residuals_of(self._state, study)

    def to_bytes(self) -> bytes:
        """Return the fit in a form that every later version reads."""
        return storage.to_bytes(self._state)

    @classmethod
    def from_bytes(cls, content: bytes) -> "Fit":
        """Read what `to_bytes` wrote.

        Parameters
        ----------
        content : bytes
            From this release or an earlier one.
        """
        return cls(storage.from_bytes(content))


def coefficients_as_arrays(fit: Fit, query: CurveQuery) -> dict[str, Any]:
    """Return `fit.coefficients(query)` for a JSON writer that takes arrays, sparing a Python float for each value."""
    return coefficient_arrays(fit._state, query)

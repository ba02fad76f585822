"""Curves, tests, contrasts, predictions, diagnostics and draws, as JSON or CSV."""

from collections.abc import Callable
from typing import Any, cast

import orjson
from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from starlette.types import Receive, Scope, Send

from service import problems
from service.analysis.asking import in_turn
from service.analysis.negotiation import CSV, JSON, negotiate
from service.bodies import json_body
from service.context import services_of
from service.fits.finished import FinishedFit, finished_fit
from service.parameters import query_parameters, read_query
from tvcm.reporting.queries import TestsQuery
from tvcm.reporting.tidy import Answer, to_csv
from tvcm.validation import Checked
from tvcm_engine import ContrastQuery, CurveQuery, DiagnosticsQuery, GridQuery, PredictionQuery
from tvcm_engine.results.fit import coefficients_as_arrays
from tvcm_engine.schema import answers


class _PlainRoute(APIRoute):
    """Passes the request and its path's text straight on. FastAPI's dependencies would slow a quick query."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.app = self._respond

    async def _respond(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = await self.endpoint(Request(scope, receive, send), **scope["path_params"])
        await response(scope, receive, send)


router = APIRouter(
    prefix="/v1/fits/{fit_id}",
    tags=["questions"],
    route_class=_PlainRoute,
    generate_unique_id_function=lambda route: route.name,
)

_LARGEST_KEPT_BYTES = 2**20  # a larger answer would push many fits out of the cache
# Up to these sizes curves take about a millisecond, which is not worth a turn among the heavy work.
_QUICK_VALUES, _QUICK_PARAMETERS = 2_000, 150


def _described(model: type[Answer], csv_example: str, extra: dict[str, Any]) -> dict[str, Any]:
    table = {"schema": {"type": "string"}, "example": csv_example}
    answered = {"description": "The answer: JSON, or tidy CSV with `Accept: text/csv`.", "content": {CSV: table}}
    return {
        "response_model": model,
        "responses": {200: answered} | problems.responses(406, 409),
        "openapi_extra": extra,
    }


def _is_quick(finished: FinishedFit, query: object) -> bool:
    summary = finished.fit.summary
    if not isinstance(query, CurveQuery) or summary.method != "wls" or summary.parameters > _QUICK_PARAMETERS:
        return False
    points = len(query.times) if query.times else query.points or 101
    return points * len(summary.terms) <= _QUICK_VALUES


async def _answer(
    request: Request, fit_id: str, model: type[Checked], ask: Callable[[FinishedFit, Checked], Answer]
) -> Response:
    services, finished = services_of(request), await finished_fit(request, fit_id)
    media_type = negotiate(request, (JSON, CSV))
    # Diagnostics hold subjects' ids, which must go when the data set does. Other answers never change.
    keep = request.method == "GET" and model is not DiagnosticsQuery
    key = (model, request.scope["query_string"], media_type)
    kept: bytes | None = services.cache.get(fit_id, key) if keep else None
    if not (content := kept):
        query = await read_query(request, model)

        def render() -> bytes:
            if media_type == CSV:
                return to_csv(ask(finished, query))
            curves = model is CurveQuery
            answer = coefficients_as_arrays(finished.fit, cast(CurveQuery, query)) if curves else ask(finished, query)
            # Answers are plain fields, which orjson writes twice as fast as Pydantic does.
            return orjson.dumps(answer, default=vars, option=orjson.OPT_SERIALIZE_NUMPY)

        quick = media_type == JSON and _is_quick(finished, query)
        content = render() if quick else await in_turn(request, render)
        if keep and len(content) <= _LARGEST_KEPT_BYTES:
            # A quick question is only noted at first, since most grids are asked for once and fresh memory is slow.
            # An answer is copied, since orjson's bytes hold on to a buffer of several times their length.
            kept = b"" if quick and kept is None else bytes(memoryview(content))
            services.cache.put(fit_id, key, kept, len(kept) + len(key[1]))
    return Response(content, media_type=media_type, headers={"Vary": "Accept"})


_CURVES = "term,time,estimate,se,lower,upper\r\narm[B],4.0,-0.63,0.11,-0.86,-0.4\r\n"
_DRAWS = "term,chain,draw,time,value,sigma_squared\r\narm[B],1,1,4.0,-0.58,0.00052\r\n"
_TESTS = (
    "term,joint,zero_statistic,zero_p_value,constant_statistic,constant_p_value,windows,"
    "overall_statistic,overall_p_value\r\n"
    "arm[B],false,3.9,0.003,3.1,0.02,negative from 1.4 to 12,4.1,0.001\r\n"
)
_CONTRAST = _CURVES.replace("arm[B]", "contrast")
_PREDICTIONS = "row,time,estimate,se,lower,upper\r\n1,4.0,3.74,0.08,3.57,3.91\r\n"
_DIAGNOSTICS = "figure,start,stop,subject,value\r\naic,,,,27.4\r\nresidual_mean,4.0,4.0,,-0.02\r\n"
# These run as they stand on the example of POST /v1/fits.
_TIMES = {"times": [0, 4, 12]}
_PROFILES = {"first": {"arm": "B"}, "second": {"arm": "A"}, "window": [4, 12]} | _TIMES
_NEW_ROWS = {"data": [{"week": 4, "arm": "A"}, {"week": 4, "arm": "B"}]}


@router.get("/coefficients", **_described(answers.Curves, _CURVES, query_parameters(CurveQuery)))
async def get_coefficients(request: Request, fit_id: str) -> Response:
    """Read every coefficient's curve β(t), or a derivative, with pointwise intervals or a simultaneous band."""
    return await _answer(request, fit_id, CurveQuery, lambda finished, query: finished.fit.coefficients(query))


@router.post("/coefficients", **_described(answers.Curves, _CURVES, json_body(CurveQuery, _TIMES)))
async def query_coefficients(request: Request, fit_id: str) -> Response:
    """Read the curves, with the query as a body: for long lists of times."""
    return await get_coefficients(request, fit_id)


@router.get("/tests", **_described(answers.Tests, _TESTS, query_parameters(TestsQuery)))
async def get_tests(request: Request, fit_id: str) -> Response:
    """Test whether each term has any effect, is zero, or is constant, and find when its band excludes zero."""
    return await _answer(request, fit_id, TestsQuery, lambda finished, query: finished.fit.tests(query.level))


@router.post("/contrasts", **_described(answers.Contrast, _CONTRAST, json_body(ContrastQuery, _PROFILES)))
async def query_contrast(request: Request, fit_id: str) -> Response:
    """Estimate and test the difference between two covariate profiles, such as arm B minus arm C."""
    return await _answer(request, fit_id, ContrastQuery, lambda finished, query: finished.fit.contrast(query))


@router.post("/predictions", **_described(answers.Predictions, _PREDICTIONS, json_body(PredictionQuery, _NEW_ROWS)))
async def query_predictions(request: Request, fit_id: str) -> Response:
    """Predict the response at new rows: the mean, a new measurement, or one patient's own course."""
    return await _answer(request, fit_id, PredictionQuery, lambda finished, query: finished.fit.predictions(query))


@router.get("/diagnostics", **_described(answers.Diagnostics, _DIAGNOSTICS, query_parameters(DiagnosticsQuery)))
async def get_diagnostics(request: Request, fit_id: str) -> Response:
    """Check the fit: residuals and attendance over time, influential subjects, criteria, and cross-validation."""
    return await _answer(
        request, fit_id, DiagnosticsQuery, lambda finished, query: finished.fit.diagnostics(query, finished.study())
    )


@router.get("/draws", **_described(answers.Draws, _DRAWS, query_parameters(GridQuery)))
async def get_draws(request: Request, fit_id: str) -> Response:
    """Export each curve's posterior draws or bootstrap replicates. A `wls` fit has none."""
    return await _answer(request, fit_id, GridQuery, lambda finished, query: finished.fit.draws(query))


@router.post("/draws", **_described(answers.Draws, _DRAWS, json_body(GridQuery, _TIMES)))
async def query_draws(request: Request, fit_id: str) -> Response:
    """Export the draws, with the query as a body."""
    return await get_draws(request, fit_id)

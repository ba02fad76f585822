"""The application."""

import functools
import logging
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing
from typing import Any, NoReturn

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.routing import compile_path

import tvcm_engine
from service import health
from service.analysis import findings, pictures
from service.analysis import routes as analysis
from service.batches import routes as batches
from service.context import Services
from service.contract import complete
from service.cors import allow_origins
from service.datasets import profiles
from service.datasets import routes as datasets
from service.fits import routes as fits
from service.gateway import STATIC_PATH, Gateway
from service.page import routes as page
from service.permissions import Permissions
from service.problems import ProblemError
from service.settings import Settings
from service.transfer import routes as transfer
from service.upkeep import upkeep
from service.webhooks.delivery import delivering
from tvcm.validation import describe
from tvcm_store import Store
from worker.fitting import use_one_thread
from worker.logs import log

# Routers are tried in turn, so those asked most often come first. The docs page follows the tags' order.
_ROUTERS = [
    fits.router,
    datasets.router,
    pictures.router,
    transfer.router,
    batches.router,
    findings.router,
    profiles.router,
    page.router,
]
_TAGS = [{"name": name} for name in ("fits", "batches", "datasets", "questions", "pictures", "operation")]
_DESCRIPTION = (
    "Fits time-varying coefficient models to longitudinal data. Post data and a model to `/v1/fits`, then read each "
    "coefficient's curve β(t) on any grid from `/v1/fits/{fit_id}/coefficients`."
)


async def _refuse_parameters(request: Request, error: Exception) -> NoReturn:
    assert isinstance(error, RequestValidationError)
    raise tvcm_engine.InputError(describe(((one["loc"][1:], one) for one in error.errors()), known=[]))


async def _refuse_route(request: Request, error: Exception) -> NoReturn:
    assert isinstance(error, HTTPException)
    if error.status_code == 405:
        # Starlette names only the methods of the first route that has this path.
        path = request.scope["path"].removeprefix(request.scope.get("root_path", ""))
        paths = request.app.openapi()["paths"]
        # A path that is spelled out, such as /v1/fits/import, comes before a pattern that it also fits.
        patterns = [path] if path in paths else [one for one in paths if compile_path(one)[0].match(path)]
        methods = [method for pattern in patterns for method in paths[pattern]]
        allowed = ", ".join(methods or ["get"]).upper().replace("GET", "GET, HEAD")
        raise ProblemError(405, "method_not_allowed", f"This path takes {allowed}.", headers={"Allow": allowed})
    if error.status_code == 404:
        raise ProblemError(404, "not_found", "There is no such route: /docs lists them.")
    raise ProblemError(error.status_code, "bad_request", "The request is malformed: /docs shows its form.")


def create_app(settings: Settings) -> FastAPI:
    """Build the application. It opens the store and starts its runner when it is served."""

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        use_one_thread()
        with ExitStack() as stack:
            try:
                store = stack.enter_context(closing(Store(settings.database, settings.max_stored_bytes)))
                store.migrate()
                app.state.services = stack.enter_context(closing(Services(settings, store)))
            except Exception as error:
                log("startup_error", logging.ERROR, error)  # uvicorn's own account is text, which the log drops
                raise
            stack.enter_context(upkeep(app.state.services))
            async with delivering(app.state.services):
                yield

    app = FastAPIOffline(
        title="tvcm",
        version=tvcm_engine.__version__,
        description=_DESCRIPTION,
        openapi_tags=_TAGS,
        lifespan=lifespan,
        redoc_url=None,
        static_url=STATIC_PATH,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        separate_input_output_schemas=False,
        # Without `validatorUrl` the page would send the specification's address to an outside host.
        swagger_ui_parameters={"validatorUrl": None, "tryItOutEnabled": True},
        # FastAPI's own telemetry can record bodies and parameters, which are patient data.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        exception_handlers={RequestValidationError: _refuse_parameters, HTTPException: _refuse_route},
    )
    permissions = Permissions(questions=[*analysis.router.routes, *findings.router.routes])
    app.add_middleware(Gateway, settings=settings, permissions=permissions)
    allow_origins(app, settings.cors_origins)
    app.include_router(health.router)
    app.router.routes += analysis.router.routes  # an included route is matched twice, which a quick query would feel
    for router in _ROUTERS:
        app.include_router(router)
    page.add_page(app)
    generate = app.openapi

    @functools.cache
    def specification() -> dict[str, Any]:
        return complete(generate(), permissions)

    app.openapi = specification  # type: ignore[method-assign]
    return app

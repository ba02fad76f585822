"""What the routes of one running service share."""

import asyncio
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from starlette.requests import HTTPConnection

from service.cache import Cache, Readings
from service.metrics import Metrics
from service.oidc.tokens import Tokens
from service.problems import found, overloaded
from service.settings import Settings
from tvcm.tables import Table
from tvcm_store import Store
from worker.pool import Pool
from worker.sweeper import Runner

Value = TypeVar("Value")


class Slots:
    """Runs a few functions at once in threads. The others wait their turn, for a while."""

    def __init__(self, size: int, patience_seconds: float, limit: str) -> None:
        self._executor = ThreadPoolExecutor(size, thread_name_prefix="tvcm-work")
        self._patience_seconds, self._limit = patience_seconds, limit

    async def __call__(self, function: Callable[..., Value], /, *arguments: Any, **keywords: Any) -> Value:
        work = self._executor.submit(functools.partial(function, *arguments, **keywords))
        # Cancelling succeeds only while the work has not started.
        timer = asyncio.get_running_loop().call_later(self._patience_seconds, work.cancel)
        try:
            return await asyncio.wrap_future(work)
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if task is not None and task.cancelling():
                raise
            raise overloaded(self._limit) from None
        finally:
            timer.cancel()
            # An exception's traceback holds this frame. Without the cycle, its data are freed at once.
            del work, timer

    def close(self) -> None:
        """Let the threads go."""
        self._executor.shutdown(wait=False, cancel_futures=True)


def _start_runner(settings: Settings) -> Runner:
    if settings.broker_url is None:
        return Pool(settings.for_jobs, settings.workers)
    from worker.broker import Publisher  # Celery is slow to import

    return Publisher(settings.broker_url)


class Services:
    """`heavy` runs work that needs much time or memory, `light` a call to the store; both off the event loop."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings, self.store = settings, store
        self.limits = settings.for_tables
        self.cache, self.readings = Cache(settings.cache_bytes), Readings()
        self.metrics = Metrics()
        work, patience = settings.max_concurrent_work, settings.max_queue_seconds
        self.heavy = Slots(work, patience, f"{work} fits, uploads and large queries at once (TVCM_MAX_CONCURRENT_WORK)")
        self.light = Slots(8, patience, "8 database calls at once")
        self.has_keys = bool(store.keys.list())
        issuer, audience = settings.oidc_issuer, settings.oidc_audience
        self.tokens = Tokens(issuer, audience, settings.oidc_owner_claim) if issuer and audience else None
        self.stopping = False
        self.waiting = 0  # requests that poll for an ending
        self.runner = _start_runner(settings)

    def table(self, owner: str, dataset_id: str) -> Table:
        """A data set's table. Blocks."""
        # The store is asked first: a look into the cache would keep there what another process has deleted.
        exists = self.store.datasets.get(owner, dataset_id) is not None
        table: Table | None = self.cache.get(dataset_id, "table") if exists else None
        if table is not None:
            return table
        content = found(self.store.datasets.content(owner, dataset_id), "data set")
        table = Table.from_bytes(content)
        self.cache.put(dataset_id, "table", table, len(content))
        return table

    def close(self) -> None:
        """Stop the runner and the threads."""
        self.runner.close()
        for part in (self.heavy, self.light, self.readings):
            part.close()


def services_of(connection: HTTPConnection) -> Services:
    """The services of the application that a request came to."""
    services: Services = connection.app.state.services
    return services

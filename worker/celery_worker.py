"""The scaled-out runner's working side: `tvcm worker`."""

import functools
import math
import os
import time
from multiprocessing.sharedctypes import RawValue
from typing import Any

from celery import bootsteps, signals
from celery.worker.consumer import Consumer
from celery.worker.state import maybe_shutdown

from tvcm_store import Store
from worker import JobSettings, roll
from worker.broker import TASK, celery_app, node_name
from worker.fitting import use_one_thread
from worker.job import run_job, warm_up
from worker.logs import log
from worker.redis_link import RedisLink, log_outage

# A connection is given up after so long a silence, and an idle one is checked as often. A few such waits in a row
# still have a worker back within half a minute.
_SILENCE_SECONDS = 3
_PAUSE_SECONDS = 0.5  # a replica accepts each new connection at once, and then refuses its work


class _Consumer(Consumer):  # type: ignore[misc]
    def ensure_connected(self, conn: Any) -> Any:
        """Try Redis every second or two, for ever. Celery's own pauses grow to half a minute."""

        def report(error: Exception, _: float) -> None:
            log_outage(error)

        conn.ensure_connection(report, interval_start=0.5, interval_step=0.5, interval_max=1.5, callback=maybe_shutdown)
        self.first_connection_attempt = False
        return conn

    def on_connection_error_after_connected(self, exc: Exception) -> None:
        log_outage(exc)
        super().on_connection_error_after_connected(exc)
        time.sleep(_PAUSE_SECONDS)

    def on_connection_error_before_connected(self, exc: Exception) -> None:
        log_outage(exc)
        time.sleep(_PAUSE_SECONDS)


class _RollCall(bootsteps.StartStopStep):  # type: ignore[misc]
    """Signs the roll from the loop that takes messages, so that a worker which is stuck or cut off drops out."""

    requires = ("celery.worker.consumer.tasks:Tasks",)

    def __init__(self, consumer: Consumer, **options: Any) -> None:
        super().__init__(consumer, **options)
        self._redis = RedisLink(consumer.app.conf.broker_read_url)
        self._timer: Any = None

    def start(self, consumer: Consumer) -> None:
        arguments = (consumer.hostname, consumer.pool.num_processes)
        self._sign(*arguments)
        self._timer = consumer.timer.call_repeatedly(roll.RENEW_SECONDS, self._sign, arguments)

    def stop(self, consumer: Consumer) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def shutdown(self, consumer: Consumer) -> None:
        self.stop(consumer)
        self._sign(consumer.hostname, 0)

    def _sign(self, name: str, processes: int) -> None:
        self._redis.ask(lambda client: roll.sign(client, name, processes))


def work(broker_url: str, settings: JobSettings, *, size: int, shutdown_seconds: float) -> int:
    """Run fits in `size` child processes until told to stop. Returns the exit status."""
    limits = dict.fromkeys(["socket_timeout", "socket_connect_timeout", "health_check_interval"], _SILENCE_SECONDS)
    app = celery_app(broker_url, socket_keepalive=True, **limits)
    app.steps["consumer"].add(_RollCall)
    app.conf.update(
        # Together these keep a busy worker from holding an id that an idle one could take. Celery is not asked to
        # rerun a killed child's job, since it would do so without end: the sweeper counts attempts.
        task_acks_late=True,
        worker_prefetch_multiplier=1,
        broker_connection_retry_on_startup=True,
        broker_channel_error_retry=True,  # a refusal, such as a replica's, would otherwise end the worker
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_proc_alive_timeout=60,
        worker_redirect_stdouts=False,
    )
    use_one_thread()
    leave_at = RawValue("d", math.inf)  # shared with the children

    @functools.cache
    def store() -> Store:
        """Only children call this, so each has connections of its own."""
        return Store(settings.database)

    def run_fit(fit_id: object) -> None:
        run_job(store(), settings, shutting_down=lambda: time.time() > leave_at.value)

    def begin_shutdown(**_: object) -> None:
        leave_at.value = min(leave_at.value, time.time() + shutdown_seconds)

    app.task(name=TASK, shared=False)(run_fit)
    signals.worker_process_init.connect(lambda **_: warm_up(store()), weak=False)  # also in a child's replacement
    signals.worker_shutting_down.connect(begin_shutdown, weak=False)
    signals.worker_ready.connect(lambda **_: log("worker_ready"), weak=False)
    signals.setup_logging.connect(lambda **_: None, weak=False)  # with a receiver, Celery leaves logging alone
    worker = app.Worker(
        hostname=node_name(os.getpid()),
        pool_cls="prefork",
        consumer_cls=_Consumer,
        concurrency=size,
        quiet=True,
        without_gossip=True,
        without_heartbeat=True,
        without_mingle=True,
    )
    worker.start()
    return int(worker.exitcode or 0)

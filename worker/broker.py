"""The scaled-out runner's sending side: fits' ids go to Redis as Celery messages."""

import queue
import socket
import ssl
import threading
from contextlib import suppress

from celery import Celery
from kombu.connection import Connection
from redis import Redis

from worker import roll
from worker.redis_link import TIMEOUT_SECONDS, RedisLink, cause_of, log_outage

TASK = "tvcm.run_fit"
_QUEUE = "tvcm"


def celery_app(broker_url: str, **transport_options: object) -> Celery:
    """A Celery application with no result backend: the SQL row is the truth."""
    app = Celery("tvcm", broker=broker_url, set_as_current=False)
    app.conf.update(
        # Another application's CELERY_BROKER_URL would override `broker`, but not these.
        broker_read_url=broker_url,
        broker_write_url=broker_url,
        # Celery would accept any certificate. Options in the URL replace these.
        broker_use_ssl=broker_url.startswith("rediss:") and {"ssl_cert_reqs": ssl.CERT_REQUIRED},
        task_default_queue=_QUEUE,
        task_ignore_result=True,
        task_publish_retry=False,
        accept_content=["json"],
        # Acknowledgements stay out of Redis. One that failed would leave its worker counted as busy for good, and
        # the sweeper sends lost ids again anyway.
        broker_transport_options={"ack_emulation": False, **transport_options},
    )
    return app


def _impatient_app(broker_url: str) -> Celery:
    """An application that gives up on a frozen Redis within a second, where the defaults wait for over a minute."""
    return celery_app(broker_url, socket_timeout=TIMEOUT_SECONDS, socket_connect_timeout=TIMEOUT_SECONDS, max_retries=0)


def node_name(process: int | str) -> str:
    """What Celery calls a worker on this host."""
    return f"tvcm-{process}@{socket.gethostname()}"


def why_no_worker_here(broker_url: str) -> str | None:
    """None if a worker on this host answers through the broker."""
    try:
        inspection = _impatient_app(broker_url).control.inspect(
            pattern=node_name("*"), matcher="glob", limit=1, timeout=3
        )
        return None if inspection.ping() else "No worker on this host answers through the broker."
    except Exception as error:  # kombu, redis and the socket each raise their own
        return f"Redis cannot be used: {cause_of(error)}."


def _queue_length(client: Redis) -> int:
    client.delete("tvcm:unset")  # which changes nothing, but fails on a replica
    return client.llen(_QUEUE)


class Publisher:
    """Sends from a thread of its own, so that no request waits for Redis."""

    def __init__(self, broker_url: str) -> None:
        self._app = _impatient_app(broker_url)
        self._redis = RedisLink(broker_url)
        self._ids: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._publish, daemon=True, name="tvcm-publisher")
        self._thread.start()

    def submit(self, fit_id: str) -> None:
        """Send an id soon, or lose it."""
        self._ids.put(fit_id)

    def backlog(self) -> int | None:
        """How many ids wait here or in Redis; None when Redis would take no more."""
        unsent = self._ids.qsize()
        sent = self._redis.ask(_queue_length)
        return None if sent is None else unsent + sent

    def live_workers(self) -> int | None:
        """How many processes the workers that are in touch with Redis have."""
        return self._redis.ask(roll.count)

    def close(self) -> None:
        """Send what is left, if Redis takes it promptly."""
        self._ids.put(None)
        self._thread.join(2 * TIMEOUT_SECONDS)
        self._redis.close()

    def _publish(self) -> None:
        _ = self._app.backend  # Celery searches every installed package for it, which the first id need not wait for
        closed = False
        while not closed:
            # Each failure brings a new connection: the old one may lead to a demoted server for ever.
            connection = self._app.connection_for_write()
            closed = self._send_until_failure(connection)
            with suppress(Exception):  # a broken connection may not close in good order
                connection.release()

    def _send_until_failure(self, connection: Connection) -> bool:
        """Returns whether the publisher has been closed."""
        while (fit_id := self._ids.get()) is not None:
            try:
                self._app.send_task(TASK, args=[fit_id], connection=connection)
            except Exception as error:  # kombu, redis and the socket each raise their own
                log_outage(error, fit=fit_id)
                # Each of the rest would take its own time-out. A sweeper sends them once Redis is back.
                return None in [self._ids.get() for _ in range(self._ids.qsize())]
        return True

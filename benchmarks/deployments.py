"""Services for the benchmarks to measure: real processes on loopback, in a folder that goes with them."""

import tempfile
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import psutil

from tests.support.backends import Postgres, Redis
from tests.support.processes import Launcher

RUNNERS = ("embedded", "celery")


@contextmanager
def deployment(runner):
    """Yield a launcher whose processes use SQLite and the embedded pool, or PostgreSQL and Redis."""
    with ExitStack() as stack:
        folder, settings = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}
        if runner == "celery":
            settings["database_url"] = stack.enter_context(closing(Postgres())).new_database()
            settings["broker_url"] = stack.enter_context(closing(Redis())).url
        yield stack.enter_context(closing(Launcher(folder, **settings)))


def megabytes(*processes):
    """The resident memory of some processes and all their children."""
    total = 0
    for process in processes:
        with suppress(psutil.Error):
            for member in (psutil.Process(process.process.pid), *process.children()):
                with suppress(psutil.Error):
                    total += member.memory_info().rss
    return total / 1e6


def report(rows):
    """Print rows of (what, figure, target, whether it is met or None), and return the exit status."""
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    for *texts, met in rows:
        verdict = {True: "met", False: "MISSED", None: ""}[met]
        print("  ".join(text.ljust(width) for text, width in zip(texts, widths, strict=True)), verdict)
    return int(any(row[3] is False for row in rows))

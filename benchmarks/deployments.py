"""Services for the benchmarks to measure: real processes on loopback, in a folder that goes with them."""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from tests.support.backends import Postgres, Redis
from tests.support.processes import Launcher, environment

RUNNERS = ("embedded", "celery")
RELEASE = "7579e6e"  # 0.1.0
_ENGINE = """
import json, sys, time, numpy, tvcm_engine
data = dict(numpy.load(sys.argv[1]))
numpy.empty(30 * 2**20, numpy.uint8)  # as in worker.job.warm_up, or that gain would hide what the service adds
for line in sys.stdin:
    start = time.perf_counter()
    tvcm_engine.fit(data, **json.loads(line))
    print(time.perf_counter() - start, flush=True)
"""


@contextmanager
def release():
    """Yield a folder with the code of the last release, out of this repository's history."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=Path(__file__).parent.parent)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


class _ReleaseLauncher(Launcher):
    def __init__(self, code, folder, **settings):
        super().__init__(folder, **settings)
        self._code = code

    def start(self, kind, command, env):
        command = [sys.executable, "-c", "from service.cli import main; main()", *command[1:]]
        return super().start(kind, command, env | {"PYTHONPATH": self._code})


@contextmanager
def deployment(runner, code=None):
    """Yield a launcher that uses SQLite and the embedded pool, or PostgreSQL and Redis. `code` is from `release`."""
    with ExitStack() as stack:
        folder, settings = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}
        if runner == "celery":
            settings["database_url"] = stack.enter_context(closing(Postgres())).new_database()
            settings["broker_url"] = stack.enter_context(closing(Redis())).url
        launcher = _ReleaseLauncher(code, folder, **settings) if code else Launcher(folder, **settings)
        yield stack.enter_context(closing(launcher))


@contextmanager
def working(runner, code=None):
    """Yield the client of a deployment whose one worker says that it is ready."""
    with deployment(runner, code) as launcher:
        server = launcher.server()
        (launcher.worker() if runner == "celery" else server).wait_for("worker_ready" if code else "worker_warm")
        yield server.client


@contextmanager
def bare_engine(data, code=None):
    """Yield a function from a model to the seconds that the engine takes for it, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/data.npz", **data)
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": code or folder}
        with subprocess.Popen([sys.executable, "-c", _ENGINE, path], env=environment(), **options) as process:

            def seconds(model):
                print(json.dumps(model), file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield seconds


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

"""A child of the embedded pool: it writes a line when it is free, and reads a fit's id."""

import json
import os
import queue
import signal
import sys
import threading

from tvcm_store import Store
from worker import JobSettings
from worker.fitting import use_one_thread
from worker.job import run_job, warm_up
from worker.logs import configure_logging, log


def _listen(lines: queue.SimpleQueue[str]) -> None:
    # Not sys.stdin: a thread that holds its lock would abort the interpreter's shutdown.
    with os.fdopen(os.dup(sys.stdin.fileno())) as pipe:
        for line in pipe:
            lines.put(line.strip())
    # The pipe closes when the parent dies, even by SIGKILL. A sweeper will find this process gone.
    os._exit(1)


def _main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl+C reaches the whole group, and the parent decides
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(lines,), daemon=True).start()
    settings = JobSettings(**json.loads(lines.get()))
    configure_logging(settings.log_level)
    use_one_thread()
    store = Store(settings.database)
    warm_up(store)
    log("worker_ready")
    while True:
        print(flush=True)
        lines.get()
        run_job(store, settings)


if __name__ == "__main__":
    _main()

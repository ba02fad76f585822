"""Reads files in child processes, so that a native reader that crashes, hangs or balloons harms nothing else."""

import contextlib
import os
import queue
import selectors
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO

import psutil

from service.tables.child import LENGTH, Job, Outcome, out_of_memory
from service.tables.limits import Limits, TooLargeError, too_large
from service.tables.options import ReadOptions, Shaping
from tvcm_engine.errors import InputError, refusal

_SMALL_BYTES = 2 * 2**20
_KEPT_BYTES = 300 * 2**20  # a child that has grown past this is replaced, to give the memory back
_WATCH_SECONDS = 0.02


class _Child:
    """One reader process. It serves one file at a time."""

    def __init__(self) -> None:
        # A library's own messages may quote the data, so they go nowhere. In a session of its own, the child
        # is spared the Ctrl-C that lets the service finish its requests.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "service.tables.child", str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,
        )
        assert self.process.stdin is not None
        assert self.process.stdout is not None
        self._requests, self._replies = self.process.stdin, self.process.stdout
        self._usage = psutil.Process(self.process.pid)

    def memory(self) -> int:
        """The bytes that it holds."""
        try:
            return self._usage.memory_info().rss
        except psutil.Error:
            return 0

    def read(self, files: Sequence[IO[bytes]], job: Job) -> tuple[Outcome, bytes]:
        """Send the files, and watch the child until it answers. Raises EOFError if it dies."""
        request = job.model_dump_json(exclude_defaults=True).encode()
        self._requests.write(LENGTH.pack(len(request)) + request)
        for file in files:
            file.seek(0)
            shutil.copyfileobj(file, self._requests, 2**20)
        self._requests.flush()
        limits, started = job.limits, time.monotonic()
        with selectors.DefaultSelector() as selector:
            selector.register(self._replies, selectors.EVENT_READ)
            while not selector.select(_WATCH_SECONDS):
                if self.memory() > limits.max_read_memory_bytes:
                    raise out_of_memory(limits)
                if time.monotonic() - started > limits.max_read_seconds:
                    message = (
                        f"Reading the file took more than the limit of {limits.max_read_seconds:g} seconds. It may be "
                        "damaged; if it is only large, send less, or raise TVCM_MAX_READ_SECONDS."
                    )
                    raise too_large("read_too_slow", message)
        return Outcome.model_validate_json(self._receive()), self._receive()

    def _receive(self) -> bytes:
        return self._exactly(LENGTH.unpack(self._exactly(LENGTH.size))[0])

    def _exactly(self, size: int) -> bytes:
        if len(content := self._replies.read(size)) < size:
            raise EOFError
        return content

    def stop(self) -> None:
        """End the process, and collect it."""
        self.process.kill()
        self.process.wait()
        for pipe in (self._requests, self._replies):
            with contextlib.suppress(OSError):
                pipe.close()


class Readers:
    """A few reader processes, kept warm. Small files have a lane of their own, so they never wait for large ones."""

    def __init__(self) -> None:
        self._idle: queue.LifoQueue[_Child] = queue.LifoQueue()
        # Linux ends a child when the thread that started it ends, so only these lasting threads start children.
        self._small = ThreadPoolExecutor(2, "read-small")
        self._large = ThreadPoolExecutor(2, "read-large")

    def warm(self) -> None:
        """Start a child now, so that the first upload need not wait for one."""
        self._small.submit(self._keep_one)

    def read(
        self, files: Sequence[IO[bytes]], options: ReadOptions, limits: Limits, shaping: Shaping | None = None
    ) -> Future[bytes]:
        """Do what `read_table` does, and give the table's stored form."""
        sizes = [file.seek(0, os.SEEK_END) for file in files]
        job = Job(sizes=sizes, options=options, limits=limits, shaping=shaping)
        return (self._small if sum(sizes) <= _SMALL_BYTES else self._large).submit(self._read, files, job)

    def close(self) -> None:
        """Finish the reads in hand, and end the children."""
        for lane in (self._small, self._large):
            lane.shutdown(cancel_futures=True)
        while not self._idle.empty():
            self._idle.get().stop()

    def _keep_one(self) -> None:
        if self._idle.empty():
            self._idle.put(_Child())

    def _take(self) -> _Child:
        with contextlib.suppress(queue.Empty):
            while (child := self._idle.get_nowait()).process.poll() is not None:
                child.stop()
            return child
        return _Child()

    def _read(self, files: Sequence[IO[bytes]], job: Job) -> bytes:
        child, reusable = self._take(), False
        try:
            outcome, content = child.read(files, job)
            reusable = child.memory() < _KEPT_BYTES
        except (EOFError, BrokenPipeError):
            message = "The file made its reader fail: it is damaged, or far larger than it seems. Save it again."
            raise refusal("corrupt_file", message) from None
        finally:
            if reusable:
                self._idle.put(child)
            else:
                child.stop()
                self._keep_one()
        if outcome.problems:
            raise (TooLargeError if outcome.too_large else InputError)(outcome.problems)
        return content

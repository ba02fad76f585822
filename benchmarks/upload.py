"""Time and peak memory of a large CSV upload through the whole service, beside polars reading the same file.

Run from the repository's root: python -m benchmarks.upload [--rows 1000000] [--repeats 3]
"""

import argparse
import statistics
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from tests.support.processes import Launcher


def make_study(rows: int) -> pl.DataFrame:
    """Text ids, dates, a category and three numbers, one of them with gaps."""
    random = np.random.default_rng(1)
    subject, day = np.arange(rows) // 20, random.integers(0, 730, rows)
    return pl.DataFrame(
        {
            "id": "P" + pl.Series(subject).cast(pl.String),
            "date": pl.Series(day + 19_000).cast(pl.Date),
            "day": day,
            "arm": pl.Series(["placebo", "active"]).gather(subject % 2),
            "x": pl.Series(random.normal(500, 150, rows).round(1)).set(pl.Series(random.random(rows) < 0.05), None),
            "y": random.normal(size=rows),
        }
    )


@contextmanager
def watch_memory(process: psutil.Process) -> Iterator[list[int]]:
    """Sample the resident memory of a process and all its children, which counts shared libraries once for each."""
    samples, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            with suppress(psutil.Error):
                samples.append(sum(one.memory_info().rss for one in [process, *process.children(recursive=True)]))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    study = make_study(arguments.rows)
    small = study.head(1_000).write_csv().encode()
    dialects = {"plain": {}, "semicolons, decimal commas": {"separator": ";", "decimal_comma": True}}
    print("| file | MB | upload, s | polars.read_csv, s | ratio | peak of the service, MB | 1,000 rows, ms |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, closing(Launcher(Path(folder))) as launcher:
        server = launcher.server()

        def upload(content: bytes, rows: int) -> float:
            start = time.perf_counter()
            reply = server.client.post("/v1/datasets", content=content).raise_for_status().json()
            seconds = time.perf_counter() - start
            assert reply["rows"] == rows
            assert [column["type"] for column in reply["columns"]] == [
                "text",
                "date",
                "number",
                "text",
                "number",
                "number",
            ]
            server.client.delete(f"/v1/datasets/{reply['id']}").raise_for_status()
            return seconds

        for name, dialect in dialects.items():
            content = study.write_csv(**dialect).encode()
            uploads, bare, smalls, peaks = [], [], [], []
            for _ in range(arguments.repeats):
                upload(small, min(1_000, arguments.rows))  # waits for a reader to be ready
                smalls.append(upload(small, min(1_000, arguments.rows)))
                start = time.perf_counter()
                pl.read_csv(content, try_parse_dates=True, **dialect)
                bare.append(time.perf_counter() - start)
                with watch_memory(psutil.Process(server.process.pid)) as samples:
                    uploads.append(upload(content, arguments.rows))
                peaks.append(max(samples))
            ours, theirs, quick = map(statistics.median, (uploads, bare, smalls))
            print(
                f"| {name} | {len(content) / 1e6:.0f} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} "
                f"| {max(peaks) / 1e6:.0f} | {quick * 1e3:.0f} |"
            )


if __name__ == "__main__":
    main()

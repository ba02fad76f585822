"""Does the service waste the engine's speed? Run on an idle machine: python benchmarks/service_speed.py [PART...]"""

import argparse
import itertools
import os
import re
import socket
import statistics
import sys
import threading
import time
from contextlib import ExitStack
from datetime import datetime

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import polars as pl
from deployments import RUNNERS, bare_engine, deployment, megabytes, release, report, working
from studies import run_r

import tvcm_engine
from tests.support import studies
from tvcm_engine import simulation

DEFAULT = {"subject": "id", "time": "time", "response": "y", "covariates": ["x1", "x2"], "seed": 1}
MODEL = DEFAULT | {"smoothing": "reml"}  # The quickest fit shows the service's own share best.
FOUR_KNOTS = DEFAULT | {"smoothing": "none", "basis": {"knots": 4}, "intervals": "classical"}


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - start


def simulated(rows):
    data = simulation.scenario_2(rows // 12, seed=1).data
    assert len(data["y"]) >= rows
    return {name: values[:rows] for name, values in data.items()}


def upload(client, data):
    reply = client.post("/v1/datasets", content=pl.DataFrame(data).write_csv().encode()).raise_for_status()
    return {"dataset_id": reply.json()["id"]}


def fit_over_http(client, body):
    assert studies.post(client, body, Prefer="wait=100")["status"] == "succeeded"


def overhead():
    """A fit from a stored data set, against the engine on arrays. Turns alternate, so both meet the same noise."""
    data = simulated(100_000)
    for runner in RUNNERS:
        with deployment(runner) as launcher:
            client = launcher.server().client
            rounds = []
            for _ in range(15):
                body = MODEL | upload(client, data)  # its first fit also shapes and digests the columns
                over_http = [timed(fit_over_http, client, body) for _ in range(2)]
                rounds.append([*over_http, timed(tvcm_engine.fit, data, **MODEL)])
        first, later, direct = map(statistics.median, zip(*rounds, strict=True))
        for name, served in (("first", first), ("later", later)):
            figure = f"{served / direct:.2f}× ({served * 1e3:.0f} ms against {direct * 1e3:.0f} ms)"
            yield f"{name} 100,000-row fit, {runner}", figure, "at most 2× the engine", served <= 2 * direct


def queueing():
    """What a queued Gibbs fit takes beyond its own engine's time, now and in the last release, in turns."""
    data = simulated(100_000)
    for runner in RUNNERS:
        with release() as old, ExitStack() as stack:
            clients = [stack.enter_context(working(runner, code)) for code in (None, old)]
            engines = [stack.enter_context(bare_engine(data, code)) for code in (None, old)]
            sides = [(client, upload(client, data), engine) for client, engine in zip(clients, engines, strict=True)]
            for name, model, count in (("4-knot", FOUR_KNOTS, 20), ("default", DEFAULT, 7)):
                model = model | {"method": "gibbs"}
                rounds = [
                    [timed(fit_over_http, client, model | stored) - engine(model) for client, stored, engine in sides]
                    for _ in range(1 + count)
                ]
                now, before = map(statistics.median, zip(*rounds[1:], strict=True))
                figure = f"{now / before:.2f}× ({now * 1e3:.0f} ms against {before * 1e3:.0f} ms)"
                yield f"added to a {name} Gibbs fit, {runner}", figure, "at most 0.5× the release's", now <= before / 2


def first_fits():
    """A new process's first fit against its next five, now and in the last release."""

    def excess(client, **headers):
        request = client.build_request("POST", "/v1/fits", json=studies.request(100, **MODEL), headers=headers)
        replies = [client.send(request).raise_for_status() for _ in range(6)]
        assert all(reply.json()["status"] == "succeeded" for reply in replies)
        first, *later = (reply.elapsed.total_seconds() for reply in replies)
        return first - statistics.median(later)

    def excesses(runner, code):
        with working(runner, code) as client:
            return excess(client), excess(client, Prefer="respond-async, wait=100")

    with release() as old:
        for runner in RUNNERS:
            rounds = [[*excesses(runner, None), *excesses(runner, old)] for _ in range(3)]
            medians = list(map(statistics.median, zip(*rounds, strict=True)))
            for name, now, before in zip(("immediate", "queued"), medians[:2], medians[2:], strict=True):
                figure = f"{now / before:.2f}× ({now * 1e3:.0f} ms against {before * 1e3:.0f} ms)"
                target, met = ("at most 0.5× the release's", now <= before / 2) if name == "queued" else ("", None)
                yield f"excess of the first {name} fit, {runner}", figure, target, met


def bootstrap():
    """2,000 replicates from a stored data set, against R's resampling. As in speed.py, each side has its best time."""
    data, model = simulation.scenario_2(round(100_000 / 15.5), seed=1).data, FOUR_KNOTS | {"method": "bootstrap"}
    peer = run_r("peers.R", data, ["bootstrap"])["bootstrap"]
    for runner in RUNNERS:
        with working(runner) as client, bare_engine(data) as engine:
            body = model | upload(client, data)
            rounds = [(timed(fit_over_http, client, body), engine(model)) for _ in range(20)]
        served, direct = map(min, zip(*rounds, strict=True))
        figure = f"{peer / served:.0f}× ({served * 1e3:.0f} ms, the engine {direct * 1e3:.0f} ms, R {peer:.1f} s)"
        yield f"2,000 replicates over HTTP, {runner}", figure, "at least 500× lm.wfit", peer >= 500 * served


def request_rate(url, paths, count=50, connections=4):
    """Requests a second from bare sockets: an HTTP library would take longer than the service."""
    address = (url.host, url.port)
    sockets = [socket.create_connection(address, timeout=30) for _ in range(connections)]
    readers = [one.makefile("rb") for one in sockets]
    start = time.perf_counter()
    for _ in range(count):
        for one in sockets:
            one.sendall(f"GET {next(paths)} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        for reader in readers:
            head = b"".join(iter(reader.readline, b"\r\n"))
            assert head.startswith(b"HTTP/1.1 200"), head
            reader.read(int(re.search(rb"content-length: (\d+)", head)[1]))
    seconds = time.perf_counter() - start
    for one in (*readers, *sockets):
        one.close()
    return count * connections / seconds


def queries():
    """Answers are cached, so grids that nobody has asked for yet are measured too."""

    def new_grids(path):
        return (f"{path}?stop={30 - number * 1e-6}" for number in itertools.count())

    for runner in RUNNERS:
        with working(runner) as client:
            fits = [studies.finished(client, studies.request(100, **model)) for model in (DEFAULT, MODEL)]
            default, reml = (f"/v1/fits/{fit['id']}/coefficients" for fit in fits)
            kinds = {
                "health": itertools.repeat("/healthz"),
                "repeated grid": itertools.repeat(default),
                "new grid, default fit": new_grids(default),
                "new grid, reml fit": new_grids(reml),
            }
            rounds = [[request_rate(client.base_url, paths) for paths in kinds.values()] for _ in range(20)]
        rates = dict(zip(kinds, map(statistics.median, zip(*rounds, strict=True)), strict=True))
        health = rates.pop("health")
        for name, rate in rates.items():
            figure = f"{rate / health:.2f}× ({rate:,.0f} against {health:,.0f} a second)"
            yield f"101-point query, {name}, {runner}", figure, "at least 0.5× /healthz", rate >= health / 2


def start_delay():
    """From sending a request, whose rows must first be read and checked, until a worker has claimed the fit."""
    for runner in RUNNERS:
        with deployment(runner) as launcher:
            client = launcher.server().client
            if runner == "celery":
                launcher.worker()
            body, delays = studies.request(100, method={"name": "bootstrap", "draws": 100}), []
            studies.finished(client, body)
            request = client.build_request("POST", "/v1/fits", json=body, headers={"Prefer": "wait=100"})
            for _ in range(60):
                time.sleep(0.1)
                sent = time.time()
                fit = client.send(request).raise_for_status().json()
                delays.append(datetime.fromisoformat(fit["started_at"]).timestamp() - sent)
        median, most = statistics.median(delays), statistics.quantiles(delays, n=10)[-1]
        figure = f"{median * 1e3:.0f} ms (90% within {most * 1e3:.0f} ms)"
        yield f"start of a queued fit, {runner}", figure, "within 50 ms", median <= 0.05


def scaling():
    """The time from a batch's first start to its last end, with one Celery worker and with two."""
    body = studies.request(100, method={"name": "gibbs", "draws": 500, "burn_in": 2000})

    def throughput(client, count):
        fits = [studies.post(client, body) for _ in range(count)]
        fits = [studies.ended(client, fit) for fit in fits[::-1]]
        assert all(fit["status"] == "succeeded" for fit in fits)
        times = [
            datetime.fromisoformat(fit[name]).timestamp() for fit in fits for name in ("started_at", "finished_at")
        ]
        return count / (max(times) - min(times))

    with deployment("celery") as launcher:
        client, rates = launcher.server().client, []
        for workers in (1, 2):
            launcher.worker()
            throughput(client, 2 * workers)
            rates.append(throughput(client, 20 * workers))
    figure = f"{rates[1] / rates[0]:.2f}× ({rates[1]:.2f} against {rates[0]:.2f} fits a second)"
    yield "two Celery workers", figure, "at least 1.7× one", rates[1] >= 1.7 * rates[0]


def cost(rows):
    """Seconds to upload and to fit, and megabytes at rest and at the peak, over all of a new service's processes."""
    content, samples, done = pl.DataFrame(simulated(rows)).write_csv().encode(), [], threading.Event()
    with deployment("embedded") as launcher:
        server = launcher.server()
        server.wait_for("worker_ready")
        fit_over_http(server.client, MODEL | upload(server.client, simulated(1500)))

        def sample():
            while not done.wait(0.02):
                samples.append(megabytes(server))

        resting, watcher = megabytes(server), threading.Thread(target=sample)
        watcher.start()
        try:
            reply = server.client.post("/v1/datasets", content=content).raise_for_status()
            body = MODEL | {"dataset_id": reply.json()["id"]}
            fit_over_http(server.client, body)
        finally:
            done.set()
            watcher.join()
        fitting = statistics.median(timed(fit_over_http, server.client, body) for _ in range(7))
    return reply.elapsed.total_seconds(), fitting, max(samples), max(samples) - resting


def growth():
    """From 100,000 rows to a million."""
    small, large = cost(100_000), cost(1_000_000)
    names = (("upload time", "s", 2), ("fit time", "s", 3), ("peak memory", "MB", 0), ("memory above rest", "MB", 0))
    for (name, unit, digits), before, after in zip(names, small, large, strict=True):
        figure = f"{after / before:.1f}× ({before:.{digits}f} to {after:.{digits}f} {unit})"
        yield f"{name}, 10× the rows", figure, "at most 10×", after <= 10 * before
    yield "peak memory, a million rows", f"{large[2]:.0f} MB", "under 1,000 MB", large[2] < 1000


if __name__ == "__main__":
    every = (overhead, queueing, first_fits, bootstrap, queries, start_delay, scaling, growth)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or parts
    if not set(chosen) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    sys.exit(report([row for name in chosen for row in parts[name]()]))

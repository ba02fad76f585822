"""Mixed uploads, fits and queries from many clients while workers are killed: python benchmarks/load.py

It starts its own services on loopback, and stops by itself after a fixed time or number of requests.
"""

import argparse
import random
import statistics
import sys
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import psutil
from deployments import RUNNERS, deployment, megabytes, report

from tests.support import jobs, studies
from tests.support.processes import http_client, run_tvcm

MAX_REQUESTS = 200_000
KILL_SECONDS = 8
# The cache fills by design. A small one is full early, so that any growth after that is a leak.
SETTINGS = {"cache_bytes": 32 * 2**20, "workers": 2}
METHODS = ["wls", "wls", "variational", {"name": "bootstrap", "draws": 500}, {"name": "gibbs", "draws": 200}]
STUDIES = [studies.request(subjects, seed) for seed, subjects in enumerate((20, 50, 100))]
FILES = [studies.csv_text(study["data"]) for study in STUDIES]


class Traffic:
    """What the clients did and saw."""

    def __init__(self, seconds):
        self.deadline = time.monotonic() + seconds
        self.statuses = []
        self.accepted = []  # (client, fit, study, method)
        self.answers = {}  # the curves of each study and method, which the seed fixes
        self.wrong_answers = []
        self.doubled = []  # second fits made by a retry

    def goes_on(self):
        return time.monotonic() < self.deadline and len(self.statuses) < MAX_REQUESTS

    def call(self, client, method, path, **options):
        """The reply if it is a success. After a 429 or a 503, wait as it asks."""
        try:
            reply = client.request(method, path, **options)
        except httpx.TransportError:
            self.statuses.append("no reply")
            return None
        self.statuses.append(reply.status_code)
        if reply.status_code in (429, 503):
            time.sleep(int(reply.headers["Retry-After"]))
        return reply if reply.is_success else None

    def compare(self, study, method, curves):
        if self.answers.setdefault((study, method), curves) != curves:
            self.wrong_answers.append((study, method))

    def act(self, client, seed):
        choose = random.Random(seed)
        while self.goes_on():
            study, method = choose.randrange(len(STUDIES)), choose.randrange(len(METHODS))
            body, dataset = STUDIES[study] | {"method": METHODS[method]}, None
            if choose.random() < 0.5 and (dataset := self.call(client, "POST", "/v1/datasets", content=FILES[study])):
                body |= {"data": None, "dataset_id": dataset.json()["id"]}
            headers = {"Idempotency-Key": uuid.uuid4().hex}
            tries = [
                self.call(client, "POST", "/v1/fits", json=body, headers=headers) for _ in range(choose.randint(1, 2))
            ]
            if dataset:
                self.call(client, "DELETE", dataset.headers["Location"])
            paths = {reply.headers["Location"] for reply in tries if reply}
            self.doubled += list(paths)[1:]
            for path in paths:
                self.accepted.append((client, path, study, method))
                self.ask(client, path, choose)

    def ask(self, client, path, choose):
        reply = self.call(client, "GET", path, headers={"Prefer": f"wait={choose.choice([1, 20])}"})
        if reply and reply.json()["status"] == "succeeded":
            for _ in range(5):
                self.call(client, "GET", f"{path}/coefficients", params={"points": choose.randint(2, 200)})
            self.call(client, "GET", f"{path}/{choose.choice(['tests', 'diagnostics'])}")
        self.call(client, "GET", "/v1/fits", params={"limit": 5})


def kill_one(launcher, workers, count):
    """SIGKILL the process that last started a fit; with Celery, every other time a whole worker instead."""
    if workers and count % 2:
        workers.pop(0).kill()
        workers.append(launcher.worker(wait=False, workers=1))
        return True
    ours = {
        child.pid: child
        for process in launcher.started
        if process.process.poll() is None
        for child in process.children()
    }
    for event in sorted(launcher.events("fit_started"), key=lambda event: event["time"], reverse=True):
        if event["process"] in ours:
            with suppress(psutil.Error):
                ours[event["process"]].kill()
                return True
    return False


def run(runner, seconds, client_count):
    with deployment(runner) as launcher:
        launcher.settings |= SETTINGS
        keys = [run_tvcm("keys", "create", f"team{number}", **launcher.settings).stdout.strip() for number in range(4)]
        server = launcher.server()
        workers = [launcher.worker(workers=1) for _ in range(2 if runner == "celery" else 0)]
        clients = [http_client(server.url, keys[number % len(keys)]) for number in range(client_count)]
        api, traffic, memory, kills = psutil.Process(server.process.pid), Traffic(seconds), [], 0
        with ThreadPoolExecutor(client_count) as threads:
            acting = [threads.submit(traffic.act, client, seed) for seed, client in enumerate(clients)]
            while traffic.goes_on():
                time.sleep(1)
                memory.append((api.memory_info().rss / 1e6, megabytes(server, *workers)))
                if len(memory) % KILL_SECONDS == 0:
                    kills += kill_one(launcher, workers, kills)
        for one in acting:
            one.result()

        fits, drained_by = [], time.monotonic() + 240
        for client, path, study, method in traffic.accepted:
            reply = client.get(path, headers={"Prefer": f"wait={max(0, drained_by - time.monotonic()):.0f}"})
            fits.append(reply.json())
            if fits[-1]["status"] == "succeeded":
                traffic.compare(study, method, studies.curves(client, fits[-1]))
        ended = jobs.metric(server.client, "tvcm_fits_ended_total")
        logged = Counter(event["fit"] for event in launcher.events("fit_ended") if event["status"] == "succeeded")
        for client in clients:
            client.close()

    statuses = Counter(traffic.statuses)
    faults = sum(count for status, count in statuses.items() if status not in (200, 201, 202, 204, 429, 503))
    endings = Counter((fit.get("error") or {}).get("code", fit["status"]) for fit in fits)
    # A fit that is killed three times rightly fails. Each interrupted attempt must be owed to a kill.
    given_up = endings.pop("worker_lost", 0)
    interrupted = given_up + sum(max(0, fit.get("attempts", 0) - 1) for fit in fits)
    succeeded = endings.pop("succeeded", 0)
    twice = max(round(ended) - len(fits), sum(count > 1 for count in logged.values())) + len(traffic.doubled)
    yield f"{runner}: requests", f"{statuses.total():,}, of which {statuses[429] + statuses[503]} put off", "", None
    yield "  500s and other faults", str(faults), "0", faults == 0
    yield "  attempts interrupted", f"{interrupted}, by {kills} kills", "1 to the kills", 0 < interrupted <= kills
    yield "  fits accepted", f"{len(fits):,}: {succeeded:,} succeeded, {given_up} killed three times", "", None
    yield "  fits lost or failed otherwise", str(dict(endings) or 0), "0", not endings and succeeded > 0
    yield "  fits that ended twice", str(twice), "0", twice == 0
    yield "  curves unlike their seed's", str(len(traffic.wrong_answers)), "0", not traffic.wrong_answers
    quarter = len(memory) // 4
    for name, samples in zip(("the API", "all processes"), zip(*memory, strict=True), strict=True):
        early, late = statistics.median(samples[quarter : 2 * quarter]), statistics.median(samples[-quarter:])
        figure = f"{early:.0f} MB in the second quarter, {late:.0f} MB in the last"
        yield f"  memory of {name}", figure, "within 10%", late <= 1.1 * early


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runner", choices=RUNNERS, help="both by default")
    parser.add_argument("--seconds", type=int, default=120, choices=range(10, 901), metavar="10..900")
    parser.add_argument("--clients", type=int, default=32, choices=range(1, 129), metavar="1..128")
    arguments = parser.parse_args()
    runners = [arguments.runner] if arguments.runner else RUNNERS
    sys.exit(report([row for runner in runners for row in run(runner, arguments.seconds, arguments.clients)]))

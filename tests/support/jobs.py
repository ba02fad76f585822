"""Jobs of known length, the results that their seeds give, and stored fits made without HTTP."""

import functools
import time

import numpy as np
import psutil
from prometheus_client.parser import text_string_to_metric_families

import tvcm_engine
from tests.support import studies
from tests.support.waiting import eventually
from tvcm_store import NewFit
from worker import rows


def quick(seed=1):
    """A fit that is always queued, and takes hundredths of a second."""
    return studies.request(seed=seed, method={"name": "bootstrap", "draws": 200})


def _gibbs(subjects, chains, burn_in):
    method = {"name": "gibbs", "chains": chains, "burn_in": burn_in, "draws": 100}
    return studies.request(subjects, covariates=[], correlation="subject_curve", method=method)


def endless():
    """A fit of many minutes."""
    return _gibbs(1000, chains=7, burn_in=100_000)


def in_engine(body):
    """The fit that a request gives with no service in between."""
    return tvcm_engine.fit(**body)


@functools.cache
def _slow():
    burn_in = 200
    while True:
        start, body = time.process_time(), _gibbs(100, chains=1, burn_in=burn_in)
        fit = in_engine(body)
        seconds = time.process_time() - start
        if seconds > 0.8:
            return body, fit
        burn_in = int(burn_in * min(8, 1.2 / seconds))


def slow():
    """A fit of about a second on this machine: long enough to be interrupted."""
    return _slow()[0]


def assert_seeded_result(client, fit, body):
    """The fit succeeds, with the very curves that the engine gives for its seed."""
    fit = studies.ended(client, fit)
    assert fit["status"] == "succeeded", fit["error"]
    expected = _slow()[1] if _slow.cache_info().currsize and body is slow() else in_engine(body)
    assert studies.curves(client, fit) == expected.coefficients().model_dump(mode="json")["coefficients"]
    return fit


def process_running(launcher, fit, attempt=1):
    """Wait until an attempt starts, and return the process that makes it."""

    def started():
        return [one for one in launcher.events("fit_started") if (one["fit"], one["attempt"]) == (fit["id"], attempt)]

    return psutil.Process(eventually(started)[0]["process"])


def assert_warm_before_each_fit(launcher):
    """Every process that started a fit had warmed up by then."""
    warm = {event["process"]: event["time"] for event in launcher.events("worker_warm")}
    assert all(warm[event["process"]] <= event["time"] for event in launcher.events("fit_started"))


def metric(client, name, **labels):
    """The sum of a metric's samples that have these labels."""
    samples = [one for family in text_string_to_metric_families(client.get("/metrics").text) for one in family.samples]
    return sum(one.value for one in samples if one.name == name and labels.items() <= one.labels.items())


def new_fit(**fields):
    """What the store needs to know of a fit."""
    model = {"method": "wls", "specification": {}, "shaping": {}, "warnings": [], "engine_version": "0"}
    source = {"owner": "", "dataset_id": None, "data_digest": "", "idempotency_key": None, "fingerprint": None}
    return NewFit(**model | source | fields)


def enqueue(store, body):
    """Store a job as the service would, and return its id."""
    specification = {name: value for name, value in body.items() if name != "data"}
    packed = rows.pack({name: rows.Column(np.array(values)) for name, values in body["data"].items()}, None)
    return store.fits.add_queued(new_fit(specification=specification), packed, max_unfinished=1000).id

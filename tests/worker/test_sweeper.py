import subprocess
import sys

import pytest

from tests.support.jobs import new_fit
from tests.support.waiting import eventually
from tvcm_store import StoreUnavailableError
from worker.holders import new_holder
from worker.sweeper import Sweeper


class Queue(list):
    """A runner with no workers."""

    submit, backlog = list.append, list.__len__


def queued(store):
    return store.fits.add_queued(new_fit(), b"", max_unfinished=100).id


def sweeper(store, queue, lease_seconds=60):
    return Sweeper(store, queue, lease_seconds=lease_seconds, resend_seconds=0)


def test_lost_ids_are_sent_again_but_a_waiting_queue_does_not_grow(store):
    ids, queue = [queued(store) for _ in range(3)], Queue()
    for _ in range(5):
        sweeper(store, queue).sweep()
    assert queue == ids


def test_only_expired_leases_and_dead_processes_lose_their_fits(store):
    command = [sys.executable, "-c", "from worker.holders import new_holder; print(new_holder())"]
    dead = subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    elsewhere = "another-machine:" + dead.partition(":")[2]
    cases = [(new_holder(), 60, "running"), (new_holder(), -1, "queued"), (dead, 60, "queued")]
    cases += [(elsewhere, 60, "running"), (elsewhere, -1, "queued")]
    ids, queue = [queued(store) for _ in cases], Queue()
    for fit_id, (holder, lease, _) in zip(ids, cases, strict=True):
        store.jobs.claim(fit_id, holder, lease)
    sweeper(store, queue).sweep()
    assert [store.fits.get("", fit_id).status for fit_id in ids] == [status for *_, status in cases]
    assert queue == [ids[1], ids[2], ids[4]]


def test_after_an_outage_workers_get_one_lease_s_time_to_report(store, monkeypatch):
    def away():
        raise StoreUnavailableError

    fit_id, queue = queued(store), Queue()
    store.jobs.claim(fit_id, new_holder(), -1)
    patient, impatient = sweeper(store, queue, lease_seconds=600), sweeper(store, queue, lease_seconds=0.05)
    with monkeypatch.context() as patch:
        patch.setattr(store.jobs, "unfinished", away)
        for one in (patient, impatient):
            with pytest.raises(StoreUnavailableError):
                one.sweep()
    patient.sweep()
    assert queue == []
    assert eventually(lambda: impatient.sweep() or queue) == [fit_id]

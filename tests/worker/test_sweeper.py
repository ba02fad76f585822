import subprocess
import sys

import psutil
import pytest

from tests.support.jobs import new_fit
from tests.support.waiting import eventually
from tvcm_store import StoreUnavailableError
from worker.holders import is_known_dead, new_holder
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
    cases += [(f"{elsewhere}1", 60, "running"), (f"{elsewhere}2", -1, "queued")]
    ids, queue = [queued(store) for _ in cases], Queue()
    for fit_id, (holder, lease, _) in zip(ids, cases, strict=True):
        store.jobs.claim(fit_id, holder, lease)
    one = sweeper(store, queue)
    one.sweep()
    assert queue == [ids[2]]
    one.sweep()
    assert [store.fits.get("", fit_id).status for fit_id in ids] == [status for *_, status in cases]
    assert queue == [ids[2], ids[1], ids[4]]


def test_a_worker_that_was_paused_with_its_sweeper_keeps_its_fit(store):
    fit_id, holder, queue = queued(store), new_holder(), Queue()
    store.jobs.claim(fit_id, holder, 60)
    one = sweeper(store, queue)
    for lease in (-1, 60, -1, 60):
        assert store.jobs.renew(fit_id, holder, lease, 0.5)
        one.sweep()
    assert queue == []


def test_a_process_that_is_hidden_from_the_sweeper_is_not_taken_for_dead(monkeypatch, tmp_path):
    holder = new_holder()
    monkeypatch.setattr(psutil, "PROCFS_PATH", str(tmp_path))  # as hidepid shows another user's processes
    assert not is_known_dead(holder)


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
    for _ in range(2):
        patient.sweep()
    assert queue == []
    assert eventually(lambda: impatient.sweep() or queue) == [fit_id]

"""Faults of the embedded runner, with real processes. Leases are long, so no recovery here waits for one."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil
import pytest

from tests.support import jobs, studies
from tests.support.processes import is_gone
from tests.support.waiting import eventually


@pytest.fixture(autouse=True)
def _settings(launcher):
    launcher.settings |= {"lease_seconds": 600, "sweep_seconds": 0.2}


def test_a_killed_child_s_fit_runs_again_and_its_sibling_is_undisturbed(launcher):
    client = launcher.server(workers=2).client
    sibling = studies.post(client, jobs.endless())
    sibling_process = jobs.process_running(launcher, sibling)
    fit = studies.post(client, jobs.slow())
    jobs.process_running(launcher, fit).kill()
    assert jobs.assert_seeded_result(client, fit, jobs.slow())["attempts"] == 2
    assert jobs.metric(client, "tvcm_fits_ended_total") == 1
    assert not is_gone(sibling_process)
    assert client.get(f"/v1/fits/{sibling['id']}").json()["attempts"] == 1


def test_a_job_that_kills_its_worker_every_time_fails_after_three_attempts(launcher):
    client = launcher.server().client
    fit = studies.post(client, jobs.endless())
    for attempt in (1, 2, 3):
        jobs.process_running(launcher, fit, attempt).kill()
    fit = studies.ended(client, fit)
    assert (fit["status"], fit["attempts"], fit["error"]["code"]) == ("failed", 3, "worker_lost")
    assert "3 attempts" in fit["error"]["message"]
    assert jobs.metric(client, "tvcm_fit_failures_total", code="worker_lost") == 1
    jobs.assert_seeded_result(client, studies.post(client, jobs.quick()), jobs.quick())
    jobs.assert_warm_before_each_fit(launcher)


def test_a_killed_service_leaves_no_child_and_resumes_its_fits(launcher):
    server = launcher.server()
    before = studies.finished(server.client, studies.request())
    curves = studies.curves(server.client, before)
    blocker = studies.post(server.client, jobs.endless())
    running, waiting = (studies.post(server.client, body) for body in (jobs.slow(), jobs.quick()))
    server.client.post(f"/v1/fits/{blocker['id']}/cancel")
    children = server.children()
    jobs.process_running(launcher, running)
    server.process.kill()
    assert eventually(lambda: all(map(is_gone, children)))

    client = launcher.server().client
    assert jobs.assert_seeded_result(client, running, jobs.slow())["attempts"] == 2
    jobs.assert_seeded_result(client, waiting, jobs.quick())
    assert jobs.metric(client, "tvcm_fits_ended_total", status="succeeded") == 3
    assert client.get(f"/v1/fits/{before['id']}").json() == before
    assert studies.curves(client, before) == curves


def test_sigterm_answers_waiting_requests_and_requeues_without_using_an_attempt(launcher, store):
    server = launcher.server(shutdown_seconds=600)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(studies.post, server.client, jobs.endless(), Prefer="wait=150")
        server.wait_for("fit_started")
        children = server.children()
        assert server.stop() == 0
    record = store.fits.get("", waiting.result()["id"])
    assert (record.status, record.attempts) == ("queued", 0)
    assert eventually(lambda: all(map(is_gone, children)))


def test_a_frozen_worker_loses_its_lease_and_its_late_result_is_dropped(launcher):
    server = launcher.server(workers=2, lease_seconds=2)
    fit = studies.post(server.client, jobs.slow())
    frozen = jobs.process_running(launcher, fit)
    with closing(sqlite3.connect(launcher.settings["data_dir"] / "tvcm.sqlite3", timeout=60)) as database:
        database.execute("BEGIN IMMEDIATE")  # or it might freeze while holding SQLite's one write lock
        frozen.suspend()
        eventually(lambda: frozen.status() == psutil.STATUS_STOPPED)
    result = jobs.assert_seeded_result(server.client, fit, jobs.slow())
    frozen.resume()
    assert eventually(lambda: [one for one in server.events("fit_ended") if one["status"] == "dropped"])
    assert server.client.get(f"/v1/fits/{fit['id']}").json() == result
    assert jobs.metric(server.client, "tvcm_fits_ended_total") == 1


def test_two_services_start_migrate_and_sweep_one_file_at_once(launcher):
    servers = [launcher.server(wait=False, sweep_seconds=0.02) for _ in range(2)]
    clients = [server.ready().client for server in servers]
    fits = [studies.post(clients[seed % 2], jobs.quick(seed)) for seed in range(8)]
    for seed, fit in enumerate(fits):
        assert jobs.assert_seeded_result(clients[1 - seed % 2], fit, jobs.quick(seed))["attempts"] == 1
    assert jobs.metric(clients[0], "tvcm_fits_ended_total") == 8
    # Both hold this fit in memory. Once one has deleted it, the other must not serve it.
    studies.curves(clients[0], fits[0])
    studies.curves(clients[1], fits[0])
    assert clients[0].delete(f"/v1/fits/{fits[0]['id']}").status_code == 204
    studies.refused(clients[1].get(f"/v1/fits/{fits[0]['id']}/coefficients"), 404)

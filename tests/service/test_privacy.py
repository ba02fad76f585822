"""What reaches the log, the errors and the disk of a real service."""

import json
import stat
import struct
from contextlib import closing

from tests.support import jobs, studies
from tests.support.processes import http_client
from tests.support.waiting import eventually
from tvcm_store import Store

SUBJECT, NUMBER, TEXT = "PATIENT-", 731942.625, "SECRETCELL"


def marked_request(**fields):
    body = studies.request(**fields)
    body["data"]["id"] = [f"{SUBJECT}{subject}" for subject in body["data"]["id"]]
    body["data"]["y"][0] = NUMBER
    return body


def bad_requests():
    """Each is refused because of a marked value."""
    for column, value in [("y", TEXT), ("time", TEXT), ("x1", f"<{NUMBER}"), ("x1", [TEXT]), ("x1", {TEXT: NUMBER})]:
        body = marked_request()
        body["data"][column][3] = value
        yield body
    body = marked_request(response={"column": "y", "transform": "log"})
    body["data"]["y"][1] = -NUMBER
    yield body
    yield marked_request(subjects=60, covariates=["id"], subject="x2")
    yield marked_request(family="binomial")
    yield marked_request(family="poisson")
    yield marked_request() | {"seed": TEXT, "smoothing": TEXT, "method": {"name": TEXT}, "extra": NUMBER}
    yield marked_request() | {"data": [[SUBJECT, NUMBER]]}
    yield marked_request(filters=[{"column": "id", "equals": f"{SUBJECT}absent"}])


def test_no_value_subject_or_key_reaches_the_log_or_an_error_and_each_access_is_audited(launcher):
    data_dir = launcher.settings["data_dir"]
    with closing(Store(str(data_dir / "tvcm.sqlite3"))) as store:
        store.migrate()
        key_id, key = store.keys.create("lab")
    server, replies = launcher.server(log_level="debug"), []
    with http_client(server.url, key) as client:
        client.event_hooks["response"].append(replies.append)
        table = studies.csv_text(marked_request()["data"])
        dataset = client.post("/v1/datasets", params={"name": TEXT}, content=table).json()["id"]
        body = marked_request(method={"name": "bootstrap", "draws": 100}) | {"data": None, "dataset_id": dataset}
        fit = studies.finished(client, body, Idempotency_Key=SUBJECT)["id"]
        assert SUBJECT in client.get(f"/v1/fits/{fit}/diagnostics").text
        successes = len(replies)
        for body in bad_requests():
            client.post("/v1/fits", json=body)
        client.post("/v1/fits", content=json.dumps(marked_request())[:-200] + TEXT)
        client.post("/v1/datasets", content=f"a,b\n1,2\n{SUBJECT},{NUMBER},{TEXT}\n3,4\n".encode() + b"\0\1\2" * 99)
        client.post(f"/v1/fits/{fit}/predictions", json={"data": [{"time": TEXT, "x1": NUMBER, "x2": SUBJECT}]})
        client.get(f"/v1/fits/{fit}/coefficients", params={"times": TEXT, "level": NUMBER, "key": key})
        client.get(f"/v1/fits/{SUBJECT}/{key}", headers={"X-Request-ID": key})
        client.get(f"/v1/fits/{SUBJECT}", headers={"Authorization": f"Bearer {key[:-1]}"})
        assert all(400 <= reply.status_code < 500 for reply in replies[successes:])
        errors = "".join(reply.text + str(reply.headers) for reply in replies[successes:])
        metrics = server.client.get("/metrics").text
    files = {path: path.read_bytes() for path in data_dir.iterdir()}
    assert server.stop() == 0

    for secret in (SUBJECT, str(int(NUMBER)), TEXT, key[5:-1]):
        assert secret not in server.log() + errors + metrics
    assert all(key[5:].encode() not in content for content in files.values())
    assert all(stat.S_IMODE(path.stat().st_mode) & 0o077 == 0 for path in (data_dir, *data_dir.iterdir()))
    assert all(json.loads(line)["event"] for line in server.log().splitlines())
    audit = {line["request_id"]: line for line in server.events("audit")}
    lines = [audit[reply.headers["X-Request-ID"]] for reply in replies]
    assert [(line["owner"], line["key_id"], line["action"], line["resource"]) for line in lines[:successes]] == [
        ("lab", key_id, "upload_dataset", f"datasets/{dataset}"),
        ("lab", key_id, "create_fit", f"fits/{fit}"),
        ("lab", key_id, "get_fit", f"fits/{fit}"),
        ("lab", key_id, "get_diagnostics", f"fits/{fit}"),
    ]
    assert lines[1]["dataset"] == dataset
    assert (lines[-1]["owner"], lines[-1]["status"]) == (None, 401)


def test_deleted_rows_leave_the_disk_and_finished_fits_keep_their_curves(launcher):
    client = launcher.server(sweep_seconds=0.1).client

    def on_disk():
        content = b"".join(path.read_bytes() for path in launcher.settings["data_dir"].iterdir())
        return SUBJECT.encode() in content or struct.pack("<d", NUMBER) in content

    body = marked_request()
    inline = studies.post(client, body)
    assert on_disk()
    client.delete(f"/v1/fits/{inline['id']}")
    assert eventually(lambda: not on_disk())

    dataset = client.post("/v1/datasets", content=studies.csv_text(body["data"])).json()["id"]
    blocker = studies.post(client, jobs.endless())
    from_dataset = body | {"data": None, "dataset_id": dataset}
    fits = [studies.post(client, from_dataset, Prefer=prefer) for prefer in ("", "respond-async")]
    client.delete(f"/v1/datasets/{dataset}")
    assert on_disk()  # the queued fit's copy
    client.post(f"/v1/fits/{blocker['id']}/cancel")
    for fit in fits:
        jobs.assert_seeded_result(client, fit, body)
        assert SUBJECT not in client.get(f"/v1/fits/{fit['id']}/diagnostics").text
    assert eventually(lambda: not on_disk())

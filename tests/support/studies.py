"""Fit requests on simulated data, and reading their answers."""

from tvcm_engine import simulation


def request(subjects=20, seed=1, **fields):
    """Scenario 2 inline. The seed makes both the data and the draws."""
    data = {name: values.tolist() for name, values in simulation.scenario_2(subjects, seed).data.items()}
    model = {"subject": "id", "time": "time", "response": "y", "covariates": ["x1", "x2"], "seed": seed}
    return {"data": data} | model | fields


def csv_text(data):
    """Columns as a CSV file."""
    rows = [list(data), *zip(*data.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def post(client, body, **headers):
    """Post a fit that must be accepted. `Idempotency_Key` stands for the header `Idempotency-Key`."""
    reply = client.post("/v1/fits", json=body, headers={name.replace("_", "-"): headers[name] for name in headers})
    assert reply.status_code in (201, 202), reply.text
    return reply.json()


def ended(client, fit):
    """Wait for a fit to end, in any way."""
    reply = client.get(f"/v1/fits/{fit['id']}", headers={"Prefer": "wait=150"})
    assert reply.status_code == 200, reply.text
    assert reply.json()["status"] not in ("queued", "running")
    return reply.json()


def finished(client, body, **headers):
    """Post a fit and wait for its success."""
    fit = ended(client, post(client, body, **headers))
    assert fit["status"] == "succeeded", fit["error"]
    return fit


def curves(client, fit):
    """A fit's curves on the default grid."""
    reply = client.get(f"/v1/fits/{fit['id']}/coefficients")
    assert reply.status_code == 200, reply.text
    return reply.json()["coefficients"]


def refused(reply, status, code=None):
    """Check that the reply is a problem of this kind, and return it."""
    assert reply.status_code == status, reply.text
    assert reply.headers["content-type"] == "application/problem+json"
    problem = reply.json()
    assert problem["status"] == status
    assert code in (None, problem["code"]), problem
    return problem

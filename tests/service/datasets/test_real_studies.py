"""Published studies, uploaded as they are held. Skipped where the files are absent."""

import math

import pytest

from tests.support.requirements import shared
from tests.support.studies import finished

ALT = [{"column": "PARAMCD", "equals": "ALT"}, {"column": "DTYPE", "missing": True}]
BY_AGE = {"covariates": ["gender"], "time_origin": "birth_date", "time_unit": "years"}
# files: rows, subject, time, response, and the rest of the request
STUDIES = {
    "actg315.csv": (328, "id", "day", "log10_rna", {"covariates": [{"column": "cd4", "transform": "log"}]}),
    "bmacs.csv": (1817, "ID", "Time", "CD4", {"covariates": ["Smoke", "age", "preCD4"]}),
    "nghs.csv": (19701, "ID", "AGE", "SBP", {"covariates": [{"column": "RACE", "categorical": True}, "BMIPCT"]}),
    "enrichd_bdi.csv": (7117, "ID", "time", "BDI", {"covariates": ["med"]}),
    "sleepstudy.csv": (180, "Subject", "Days", "Reaction", {}),
    "ohio.csv": (2148, "id", "age", "resp", {"covariates": ["smoke"], "family": "binomial"}),
    "epil.csv": (236, "subject", "period", "y", {"covariates": ["trt", "lbase"], "family": "poisson"}),
    "ema_work_motivation.csv": (4523, "User", "Date", "pleasure", {"covariates": ["autonomy"]}),
    "adam_adlb.csv": (7540, "USUBJID", "ADY", "AVAL", {"covariates": ["TRT01A"], "filters": ALT}),
    "files/adqscibc.xpt": (
        730,
        "USUBJID",
        "ADT",
        "AVAL",
        {"covariates": ["TRTP"], "time_origin": "TRTSDT", "filters": ALT[1:]},
    ),
    "files/toenail.txt": (1908, "column_1", "column_4", "column_2", {"covariates": ["column_3"], "family": "binomial"}),
    "files/Exercise.xlsx": (37, "id", "day", "y", {"covariates": ["group"], "wide": {"columns": {"y": "y"}}}),
    "fhir/Observation.ndjson": (419, "patient", "time", "8480-6", {"covariates": ["29463-7"]}),
    "fhir/Observation.ndjson fhir/Patient.ndjson": (419, "patient", "time", "29463-7", BY_AGE),
}


def upload(client, names):
    reply = client.post("/v1/datasets", files=[("file", shared(f"data/{name}").read_bytes()) for name in names.split()])
    assert reply.status_code == 201, reply.text
    return reply.json()


@pytest.mark.parametrize("names", STUDIES)
def test_each_study_fits_to_finite_curves(client, names):
    rows, subject, time, response, rest = STUDIES[names]
    dataset = upload(client, names)
    assert dataset["rows"] == rows
    fit = finished(client, {"dataset_id": dataset["id"], "subject": subject, "time": time, "response": response} | rest)
    curves = client.get(f"/v1/fits/{fit['id']}/coefficients").json()["coefficients"]
    assert len(curves) > len(rest.get("covariates", []))
    assert all(
        math.isfinite(value) for curve in curves for part in ("estimate", "lower", "upper") for value in curve[part]
    )


@pytest.mark.parametrize(("name", "rows"), [("fhir/Patient.ndjson", 40), ("fhir/synthea_bundle.json", 5)])
def test_files_that_are_no_study_by_themselves(client, name, rows):
    assert upload(client, name)["rows"] == rows

import io
import json
import os
import subprocess
import threading
import time
from types import SimpleNamespace

import boto3
import numpy as np
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from client import serve


def tall_job(rows):
    return {
        "dose": {"shape": [rows, 2], "rows": [0, 1], "columns": [0, 1], "values": [1, 1]},
        "structures": {"T": [0, 1]},
        "model": {"objectives": [{"function": "conformity", "structure": "T", "dose": 60}]},
    }


def eventually(holds):
    assert any(holds() or time.sleep(0.1) for _ in range(1200))


def status_of(server, path, *flags):
    try:
        server.curl(path, *flags)
    except RuntimeError as error:
        return json.loads(str(error).partition("\n")[2])["status"]
    return 200


@pytest.fixture
def fault():
    """Its `answer` takes a request's method and query, and returns the status to refuse it with, if any."""
    return SimpleNamespace(answer=lambda method, query: None, refused=0)


@pytest.fixture
def bucket(monkeypatch, fault):
    s3 = DomainDispatcherApplication(create_backend_app)

    def faulty(request, respond):
        if not (status := fault.answer(request["REQUEST_METHOD"], request["QUERY_STRING"])):
            return s3(request, respond)
        fault.refused += 1
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond(f"{status} Refused", [])
        return []

    mock = make_server("127.0.0.1", 0, faulty, threaded=True)
    threading.Thread(target=mock.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{mock.server_port}"
    # Stated keys and a loopback endpoint, so that no client looks for either elsewhere.
    settings = {
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "ENDPOINT": endpoint,
    }
    for name, value in (settings | {"ALLOW_HTTP": "true", "EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    plans = boto3.resource("s3", endpoint_url=endpoint).create_bucket(Bucket="plans")
    yield plans
    for item in plans.objects.all():
        item.delete()
    mock.shutdown()


def test_a_server_and_a_worker_share_only_a_database_and_a_bucket(bucket, tmp_path):
    postgres = os.environ["ISODOSE_TEST_POSTGRES"]
    subprocess.run(["psql", f"{postgres}/postgres", "-qc", f"CREATE DATABASE s3_{os.getpid()}"], check=True)
    shared = ["--database-url", f"{postgres}/s3_{os.getpid()}", "--store-url", "s3://plans/some/prefix"]
    # Large enough to go up in parts and come down in pieces.
    dose = np.zeros((300_000, 8))
    dose[::1000] = np.random.default_rng(1).uniform(0.1, 1, (300, 8))
    np.save(tmp_path / "dose.npy", dose)
    (tmp_path / "structures.json").write_text(json.dumps({"Target": list(range(0, 300_000, 1000))}))
    model = {"objectives": [{"function": "conformity", "structure": "Target", "dose": 60}]}

    with serve(*shared, "--workers", "0") as front, serve(*shared, command="worker"):
        case = front.upload("/v1/cases", [(path.stem, path) for path in tmp_path.iterdir()])["id"]
        result = front.solve(case, model)
        assert np.isclose(((dose[::1000] @ result["fluence"] - 60) ** 2).mean(), result["levels"][0]["objective"])
        next(item for item in bucket.objects.all() if item.key.endswith("dvh.json")).put(Body=b"{}")
        with pytest.raises(RuntimeError, match="damaged"):
            front.curl(f"/v1/jobs/{result['job']}/dvh")
        front.curl("/readyz")
        front.curl(f"/v1/cases/{case}", "-X", "DELETE")
    assert [item.key for item in bucket.objects.all()] == ["some/prefix/isodose-store"]


def test_a_bucket_that_refuses_large_files_holds_up_only_their_jobs(bucket, fault, tmp_path):
    np.save(tmp_path / "dose.npy", np.ones((300_000, 8)))
    (tmp_path / "structures.json").write_text('{"T": [0]}')
    with serve("--store-url", "s3://plans", "--workers", "1") as server:
        fault.answer = lambda method, query: query.startswith("uploads") and 403
        with pytest.raises(RuntimeError, match="unavailable"):
            server.upload("/v1/cases", [(path.stem, path) for path in tmp_path.iterdir()])
        large = server.post("/v1/jobs", tall_job(2_500_000))
        assert server.result(server.post("/v1/jobs", tall_job(2)))["outcome"] == "optimal"
        assert json.loads(server.curl(f"/v1/jobs/{large['id']}"))["status"] in ("queued", "running")
        fault.answer = lambda method, query: None
        assert server.result(large)["outcome"] == "optimal"


def test_jobs_wait_out_an_outage_and_use_up_no_attempt(bucket, fault):
    endless = tall_job(2)
    endless["model"] |= {
        "constraints": [{"function": "mean_dose", "structure": "T", "at_most": -1}],
        "solver": {"method": "level_set", "max_iterations": 10**9, "time_limit": 0.5},
    }
    with serve("--store-url", "s3://plans", "--cache-mb", "0") as server:
        jobs = [server.post("/v1/jobs", endless) for _ in range(6)]
        fault.answer = lambda method, query: 503
        eventually(lambda: fault.refused > 40)
        assert status_of(server, "/readyz") == 503
        assert b"isodose_jobs" in server.curl("/metrics")
        fault.answer = lambda method, query: None
        for job in jobs:
            server.result(job)
            assert json.loads(server.curl(f"/v1/jobs/{job['id']}"))["attempts"] == 1


def test_a_bucket_that_takes_no_writes_is_not_ready_and_is_erased_from_later(bucket, fault):
    with serve("--store-url", "s3://plans") as server:
        job = server.post("/v1/jobs", tall_job(2))
        server.result(job)
        fault.answer = lambda method, query: method != "GET" and 403
        eventually(lambda: status_of(server, "/readyz") == 503)
        assert status_of(server, f"/v1/cases/{job['case_id']}", "-X", "DELETE") == 503
        fault.answer = lambda method, query: None
        assert status_of(server, "/readyz") == 200
        eventually(lambda: [item.key for item in bucket.objects.all()] == ["isodose-store"])


def test_a_large_result_is_read_in_pieces(bucket, fault):
    with serve("--store-url", "s3://plans") as server:
        job, methods = server.result(server.post("/v1/jobs", tall_job(4_500_000)))["job"], []
        fault.answer = lambda method, query: methods.append(method)
        dose = np.load(io.BytesIO(server.curl(f"/v1/jobs/{job}/dose?format=npy")))
        assert len(dose) == 4_500_000 and np.allclose(dose[:3], [60, 60, 0], atol=0.1)
        # Three of 16 MiB, each with a timeout of its own. Every other file takes one after its HEAD.
        assert methods.count("GET") - methods.count("HEAD") == 2

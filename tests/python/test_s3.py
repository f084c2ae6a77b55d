import json
import os
import subprocess

import boto3
import numpy as np
import pytest
from moto.server import ThreadedMotoServer

from client import serve


@pytest.fixture
def bucket(monkeypatch):
    mock = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    mock.start()
    endpoint = f"http://127.0.0.1:{mock.get_host_and_port()[1]}"
    # Stated keys and a loopback endpoint, so that no client looks for either elsewhere.
    settings = {
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "ENDPOINT": endpoint,
    }
    for name, value in (settings | {"ALLOW_HTTP": "true", "EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    yield boto3.resource("s3", endpoint_url=endpoint).create_bucket(Bucket="plans")
    mock.stop()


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

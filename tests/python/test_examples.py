import json
import os
import subprocess
import sys

import jsonschema
import pytest

from client import BINARY, ROOT, read_json


def run(server, folder, *command):
    settings = {
        "ISODOSE_SERVER": server.url,
        "ISODOSE_KEY": server.key,
        "PATH": f"{BINARY.parent}:{os.environ['PATH']}",
    }
    return subprocess.run(
        command, cwd=folder, env=os.environ | settings, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def test_the_curl_walkthrough(locked_server, tmp_path):
    output = run(locked_server, tmp_path, ROOT / "examples/walkthrough.sh")
    assert "1 event: done" in output and '"pointer":"/model/goals/0/structure"' in output
    assert json.loads(output.split("first plan\n")[1].splitlines()[0])["value"] <= 30
    assert (tmp_path / "dose.nrrd").read_bytes().startswith(b"NRRD")
    assert json.loads(locked_server.curl("/v1/jobs"))["items"] == []


def test_from_scipy_to_a_plot(locked_server, tmp_path):
    output = run(locked_server, tmp_path, sys.executable, ROOT / "examples/scipy_to_dvh.py")
    assert output == "optimal: the target gets at least 50.0 Gy\n"
    assert (tmp_path / "dvh.png").read_bytes().startswith(b"\x89PNG")


def test_the_served_schema_takes_every_example_and_refuses_a_slip(server, phantom):
    schema = json.loads(server.curl("/model.schema.json"))
    models = [read_json(path) for path in (ROOT / "examples").rglob("*.json")]
    assert len(models) > 10
    for model in models:
        jsonschema.validate(model.get("model", model), schema)
    with pytest.raises(jsonschema.ValidationError, match="wieght"):
        jsonschema.validate({"objectives": [{"function": "eud_power", "wieght": 2}]}, schema)
    named = read_json(phantom / "model.json") | {"$schema": f"{server.url}/model.schema.json"}
    assert server.post("/v1/check", {"case_id": server.add_case(phantom), "model": named})["problem"] is None

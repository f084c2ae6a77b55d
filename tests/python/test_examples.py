import json
import os
import re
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


CLAIMS = {
    "phantom-goals": lambda result: sum(goal.get("out_of_reach", False) for goal in result["goals"]) == 1,
    "arcs": lambda result: len(result["delivery"]["arcs"]) == 2 and all(goal["pass"] for goal in result["goals"]),
    "beam-selection": lambda result: len(result["beam_selection"]["beams"]) == 4,
    "front": lambda result: [plan["outcome"] for plan in result["front"]["plans"]] == ["optimal"] * 6,
    "scenarios": lambda result: result["outcome"] == "optimal" and result["goals"][0]["voxelwise"]["pass"],
    "particles": lambda result: result["delivery"]["spots"] > 0 and all(goal["pass"] for goal in result["goals"]),
}


def test_each_model_of_the_index_shows_what_it_says(phantom, proton_slab):
    listed = re.findall(r"`isodose solve (\w+) examples/(\S+)\.json`", (ROOT / "examples/README.md").read_text())
    assert {name for _, name in listed} == CLAIMS.keys()
    for case, name in listed:
        command = [BINARY, "solve", {"phantom": phantom, "slab": proton_slab}[case], ROOT / f"examples/{name}.json"]
        assert CLAIMS[name](json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)), name

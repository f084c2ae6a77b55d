"""schemathesis against the served OpenAPI document: no 5xx, and no answer or refusal that it does not describe."""

import os
import subprocess
import sys
from pathlib import Path

from client import ROOT, read_json

SETTINGS = """
# A schema cannot say that a structure must be the case's, or a matrix as wide as its geometry.
[checks.positive_data_acceptance]
expected-statuses = ["2xx", "404", "409", "422"]

# Nor what an uploaded file must hold, and one that is not JSON where it should be gets 400.
[[operations]]
include-operation-id = ["create_job", "create_case"]
checks.positive_data_acceptance.expected-statuses = ["2xx", "400", "404", "422"]

[[operations]]
include-path-regex = "^/v1/jobs/"
parameters = {{ "path.id" = "{job}" }}

[[operations]]
include-path-regex = "^/v1/cases/"
parameters = {{ "path.id" = "{case}" }}
"""


def test_schemathesis_finds_nothing(locked_server, phantom, tmp_path):
    server, case = locked_server, locked_server.add_case(phantom)
    objectives = read_json(ROOT / "examples/thesis/table-5-4.json")["objectives"][-2:]
    job = server.solve(case, {"objectives": objectives, "pareto": {"plans": 3}})["job"]
    (tmp_path / "schemathesis.toml").write_text(SETTINGS.format(job=job, case=case))
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json", "--checks=all"]
    command += ["--seed=1", f"--header=Authorization: Bearer {server.key}"]
    command += [f"--max-examples={os.environ.get('SPEC_EXAMPLES', 5)}"]
    command += [f"--phases={os.environ.get('SPEC_PHASES', 'examples,coverage')}"]
    # Erasing comes last, so that the other routes have something to answer with.
    subprocess.run([*command, "--exclude-method=DELETE"], cwd=tmp_path, check=True)
    subprocess.run([*command, "--include-method=DELETE"], cwd=tmp_path, check=True)
    answered = server.curl("/metrics").decode()
    for route in ("jobs/{id}/result", "jobs/{id}/dose", "jobs/{id}/events", "cases/{id}/geometry"):
        assert f'route="/v1/{route}",status="200"' in answered

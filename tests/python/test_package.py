"""The Python package, on this machine and through a server."""

import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading

import isodose
import numpy as np
import pydicom
import pytest
import scipy.sparse as sp

from client import read_json, start

DOSE = np.array([[2, 1], [1, 2], [0.5, 0.5]])
STRUCTURES = {"Target": [0, 1], "Organ": [2]}
MODEL = {
    "objectives": [{"function": "eud_power", "structure": "Organ"}],
    "constraints": [{"function": "min_dose", "structure": "Target", "at_least": 36}],
}
ENDLESS = MODEL | {"solver": {"method": "level_set", "max_iterations": 10**9}}
FILES = ["plan.dcm", "plan.json", "goals.csv", "goals.json", "dvh.csv", "dvh.svg", "dvh.json"]
FILES += [f"dose.{end}" for end in ("dcm", "nrrd", "mat", "npy", "csv", "json")]
FILES += [f"fluence.{end}" for end in ("svg", "mat", "npy", "csv", "json")]


@pytest.fixture
def client(locked_server):
    return isodose.Client(locked_server.url, locked_server.key)


@pytest.fixture(params=["here", "on a server"])
def solve(request):
    return isodose.solve if request.param == "here" else request.getfixturevalue("client").solve


def test_any_kind_of_matrix_and_structure_gives_the_same_plan(solve):
    masks = {"Target": np.array([[True], [True], [False]]), "Organ": {2}, "index_base": np.nonzero([0, 1, 0])}
    for dose in (DOSE, DOSE.tolist(), np.asfortranarray(DOSE, "f4"), sp.csc_array(DOSE), sp.lil_matrix(DOSE)):
        result = solve(dose, masks, MODEL | {"fractions": np.int64(3)})
        assert result.outcome == "optimal" and np.allclose(result.fluence, 12, rtol=1e-2)
        assert np.allclose(result.dose, DOSE @ result.fluence)


@pytest.mark.parametrize(
    ("dose", "structures", "model", "code", "pointer"),
    [
        (DOSE, {"Targte": [0], "Organ": [2]}, MODEL, "unknown_structure", "/model/constraints/0/structure"),
        (DOSE, STRUCTURES | {"Organ": [3]}, MODEL, "index_out_of_range", "/structures/Organ/0"),
        (DOSE, STRUCTURES | {"Organ": [True, False]}, MODEL, "shape_mismatch", "/structures/Organ"),
        (DOSE, STRUCTURES | {"Organ": np.nonzero(np.eye(3))}, MODEL, "shape_mismatch", "/structures/Organ"),
        (DOSE * np.nan, STRUCTURES, MODEL, "not_finite", "/dose"),
        (DOSE[0], STRUCTURES, MODEL, "invalid_value", "/dose"),
        (DOSE, STRUCTURES, MODEL | {"notes": [object()]}, "invalid_value", "/model"),
    ],
)
def test_a_mistake_is_an_exception_that_points_at_it(solve, dose, structures, model, code, pointer):
    with pytest.raises(isodose.InputError) as caught:
        solve(dose, structures, model)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.code, error.pointer) == (code, pointer)


def test_both_ways_save_the_same_files(client, phantom, tmp_path):
    case = (sp.load_npz(phantom / "dose.npz"), read_json(phantom / "structures.json"))
    model = read_json(phantom / "model.json") | {"delivery": {"technique": "sliding_window"}}
    results = {
        tmp_path / "here": pickle.loads(
            pickle.dumps(isodose.solve(*case, model, read_json(phantom / "geometry.json")))
        ),
        tmp_path / "there": client.submit(client.upload_files(phantom), model).result(),
    }
    for folder, result in results.items():
        folder.mkdir()
        result.save(*(folder / name for name in FILES))
        dose, plan = (pydicom.dcmread(folder / name) for name in ("dose.dcm", "plan.dcm"))
        assert np.isclose(dose.pixel_array.max() * dose.DoseGridScaling, result.dose.max(), rtol=1e-4)
        assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
        for name in ("picture.png", "dose.svg"):
            with pytest.raises(isodose.InputError):
                result.save(folder / name)
    for name in (name for name in FILES if not name.endswith(".dcm")):
        assert (tmp_path / "here" / name).read_bytes() == (tmp_path / "there" / name).read_bytes(), name


def test_names_stay_text_in_tables_and_plots():
    name = "<b>$x_{$\u202e"
    goals = [
        {"structure": name, "goal": "D50% >= 30 Gy"},
        {"structure": "Organ", "goal": "Dmean <= 1 Gy", "priority": 2},
    ]
    result = isodose.solve(DOSE, {name: [0, 1], "Organ": [2]}, {"goals": goals})
    assert [goal["verdict"] for goal in result.goals] == ["met", "missed"]
    assert "1 of 2 goals met" in repr(result) and "\u202e" not in repr(result)
    assert result.goals[1]["reason"][:20] in repr(result.goals)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    axes = result.plot_dvh(result.plot_dvh(), linestyle="--")
    axes.figure.canvas.draw()
    assert len(axes.get_legend().get_texts()) == len(result.dvh["structures"])


def test_a_replan_starts_where_the_plan_ended(phantom):
    model = {"objectives": [{"function": "conformity", "structure": "Tumor", "dose": 60}]}
    model["objectives"].append({"function": "eud_power", "structure": "SpinalCord", "weight": 0.1})
    first = isodose.solve_files(phantom, model)
    model["objectives"][1]["weight"] = 0.11
    again = isodose.solve_files(phantom, model, start_from=first)
    assert again.outcome == "optimal" and again.report["work"]["iterations"] < first.report["work"]["iterations"]
    with pytest.raises(isodose.InputError, match="beamlets"):
        isodose.solve(DOSE, STRUCTURES, MODEL, start_from=first)


def test_ctrl_c_ends_the_program_and_leaves_no_files(tmp_path):
    script = f"import isodose; isodose.solve({DOSE.tolist()}, {STRUCTURES}, {ENDLESS})"
    settings = os.environ | {"TMPDIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    script = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler); {script}"
    with subprocess.Popen([sys.executable, "-c", script], env=settings, stderr=subprocess.PIPE, text=True) as python:
        assert "iteration" in python.stderr.readline()
        child = subprocess.check_output(["cat", f"/proc/{python.pid}/task/{python.pid}/children"], text=True).strip()
        python.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in python.stderr.read()
    assert child and not os.path.exists(f"/proc/{child}") and not list(tmp_path.iterdir())


def test_a_client_cancels_replans_navigates_and_plans_a_cohort(client):
    case = client.upload(DOSE, STRUCTURES, name="Ana")
    endless = client.submit(case, ENDLESS)
    assert endless.result(progress=lambda event: endless.cancel()).report["stop_reason"] == "cancelled"

    objectives = [*MODEL["objectives"], {"function": "conformity", "structure": "Target", "dose": 50}]
    front = endless.replan(MODEL | {"objectives": objectives, "pareto": {"plans": 3}})
    plans, blend = front.result().report["front"]["plans"], front.navigate([1, 0, 1])
    assert np.allclose(blend.fluence, np.mean([plans[0]["fluence"], plans[2]["fluence"]], axis=0))
    assert np.allclose(blend.dose, DOSE @ blend.fluence) and "Target" in repr(blend)

    cohort = client.cohort({"no organ": client.upload(DOSE, {"Target": [0]}), "whole": case}, MODEL)
    assert cohort["no organ"].code == "unknown_structure" and cohort["whole"].outcome == "optimal"
    client.erase_case(case)
    with pytest.raises(isodose.InputError, match="no job"):
        front.state()
    with pytest.raises(isodose.Error, match="unknown or revoked"):
        isodose.Client(client._connection.url, "isodose_00_00").job(front.id).state()


def test_a_lost_answer_makes_no_second_job(server):
    listener, case = socket.create_server(("127.0.0.1", 0)), isodose.Client(server.url).upload(DOSE, STRUCTURES)

    def relay_but_lose_the_first_answer():
        for is_lost in (True, False):
            with listener.accept()[0] as near, socket.create_connection(server.url[7:].split(":")) as far:
                request = b""
                while not request.endswith(b"}"):
                    request += near.recv(65536)
                far.sendall(request)
                answer = far.makefile("rb").read()
                near.sendall(b"" if is_lost else answer)

    threading.Thread(target=relay_but_lose_the_first_answer, daemon=True).start()
    job = isodose.Client(f"127.0.0.1:{listener.getsockname()[1]}").submit(case, MODEL)
    assert [item["id"] for item in json.loads(server.curl("/v1/jobs"))["items"]] == [job.id]
    with pytest.raises(isodose.Unavailable, match="timed out"):
        isodose.Client(f"127.0.0.1:{listener.getsockname()[1]}", timeout=0.2, patience=0).job(job.id).state()


def test_a_stream_goes_on_after_a_restart(tmp_path):
    servers = [start(tmp_path)]
    try:
        client, statuses = isodose.Client(servers[0].url), []
        job = client.submit(client.upload(DOSE, STRUCTURES), ENDLESS)
        for kind, data in job.events():
            statuses += [] if kind == "progress" else [data["status"]]
            if kind == "progress" and len(servers) == 1:
                servers[0].process.kill()
                servers[0].process.wait()
                servers.append(start(tmp_path, bind=servers[0].url[7:]))
            elif kind == "progress" and len(statuses) == 4:
                job.cancel()
        assert statuses == ["queued", "running", "queued", "running", "cancelled"]
    finally:
        servers[-1].process.kill()

"""The Python client against servers that are busy or are not isodose, and with arguments that are easily wrong."""

import json
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import isodose
import numpy as np
import pytest
from test_package import DOSE, MODEL, STRUCTURES

NOT_FOUND = (404, "application/problem+json", json.dumps({"code": "not_found", "detail": "there is no case"}), {})
LOST = None


@pytest.fixture
def mock():
    """Gives its `answers` in turn, and then the last one for ever. `times` has when it was asked."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            server.times.append(time.monotonic())
            if answer := server.answers[min(len(server.times), len(server.answers)) - 1]:
                status, media_type, body, headers = answer
                self.send_response(status)
                for header in ({"Content-Type": media_type} | headers).items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(body.encode())

        do_GET = do_POST = do_DELETE = answer

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.times, server.client = [], isodose.Client(f"127.0.0.1:{server.server_port}", patience=3)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_erasing_what_is_not_there_is_an_error(locked_server):
    client = isodose.Client(locked_server.url, locked_server.key)
    case, astray = client.upload(DOSE, STRUCTURES), isodose.Client(f"{locked_server.url}/v1", locked_server.key)
    for erase in (lambda: client.erase_case(case[:-1]), lambda: astray.erase_case(case), client.job(case).erase):
        with pytest.raises(isodose.InputError) as caught:
            erase()
        assert caught.value.code == "not_found"
    client.erase_case(case)


def test_not_found_is_passed_over_only_after_a_lost_answer(mock):
    mock.answers = [LOST, NOT_FOUND, (429, "text/plain", "", {}), NOT_FOUND, (200, "text/plain", "log in", {})]
    mock.client.erase_case("x")
    with pytest.raises(isodose.InputError, match="no case"):
        mock.client.erase_case("x")
    with pytest.raises(isodose.Error, match="not isodose"):
        mock.client.erase_case("x")


@pytest.mark.parametrize("media_type", ["text/html", "application/json", "text/event-stream"])
@pytest.mark.parametrize("body", ["<form>log in</form>", "[]"])
def test_a_stranger_is_an_error_within_the_patience(mock, media_type, body):
    mock.answers = [(200, media_type, body, {})]
    client = isodose.Client(mock.client._connection.url, patience=0.3)
    job = client.job("x")
    for call in (
        job.result,
        job.state,
        job.cancel,
        job.erase,
        lambda: client.submit("x"),
        lambda: client.upload(DOSE, {}),
    ):
        with pytest.raises(isodose.Error):
            call()
    assert len(mock.times) < 10


@pytest.mark.parametrize("is_date", [False, True])
def test_a_busy_server_is_left_alone_as_long_as_it_asks(mock, is_date):
    asked = formatdate(time.time() + 2.5, usegmt=True) if is_date else "1"
    busy = (
        429,
        "application/problem+json",
        json.dumps({"code": "queue_full", "detail": "full"}),
        {"Retry-After": "99"},
    )
    mock.answers = [
        (429, "text/html", "slow down", {"Retry-After": asked}),
        (202, "application/json", '{"id": "a"}', {}),
        busy,
    ]
    assert mock.client.submit("x").id == "a" and mock.times[1] - mock.times[0] >= 1
    with pytest.raises(isodose.Unavailable, match="full"):
        mock.client.submit("x")
    assert len(mock.times) == 3


def test_a_mask_may_have_any_one_value_inside():
    dose, inside = np.linspace(1, 2, 300)[:, None], np.arange(300) >= 280
    model = {"objectives": [{"function": "conformity", "structure": "T", "dose": 60}]}
    for mask in (255 * inside.astype("u1"), 7.0 * inside, (255 * inside).reshape(3, 10, 10)):
        assert isodose.solve(dose, {"T": mask}, model).structures[0]["min"] == pytest.approx(59, abs=0.1)
    for labels in (inside + np.arange(300) % 3, 255 * inside[1:], 0.5 * inside):
        with pytest.raises(isodose.InputError, match="structure `T`"):
            isodose.solve(dose, {"T": labels}, model)


def test_odd_arguments_work_or_are_input_errors(server, tmp_path):
    client = isodose.Client(server.url)
    assert client.cohort({1: client.upload(DOSE, STRUCTURES)}, MODEL, progress=None)[1].outcome == "optimal"
    spaced = {"objectives": [{"function": "conformity", "structure": "T ", "dose": 3}], "prescription": {"T ": 3}}
    result = isodose.solve(DOSE, {"T ": [0]}, spaced, {"outside_volumes_cc": {"T ": 50}, "voxel_volumes_cc": 50})
    assert result.structures[0]["mean"] == pytest.approx(1.5, abs=0.01)
    caseless = {"variables": {"count": 1, "min": 2}, "objectives": [{"function": "linear", "coefficients": [1]}]}
    assert client.job(server.post("/v1/jobs", {"model": caseless})["id"]).result().fluence == pytest.approx(
        [2], rel=1e-2
    )

    two = MODEL | {"objectives": [*MODEL["objectives"], {"function": "conformity", "structure": "Target", "dose": 50}]}
    front = client.submit(client.upload(DOSE, STRUCTURES), two | {"pareto": {"plans": 3}})
    front.result()
    (file := tmp_path / "model.json").write_text(json.dumps(MODEL))
    assert isodose.solve(DOSE, STRUCTURES, str(file), start_from=front.navigate([1, 1, 1])).outcome == "optimal"
    assert client.solve(DOSE, STRUCTURES, file).outcome == "optimal"
    for wrong in (
        {"threads": 0},
        {"threads": 1.5},
        {"progress": "yes"},
        {"start_from": [1, 1]},
        {"model": "absent.json"},
        {"model": [1]},
    ):
        with pytest.raises(isodose.InputError):
            isodose.solve(DOSE, STRUCTURES, **{"model": MODEL} | wrong)

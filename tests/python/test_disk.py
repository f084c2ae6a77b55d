"""Erasing with SQLite, on a full disk and beside another program's reader."""

import json
import sqlite3
import subprocess
import time

import pytest

from client import BINARY, start

TINY = {
    "dose": [[1, 0], [0, 1]],
    "structures": {"JaneDoe": [0, 1]},
    "model": {"objectives": [{"function": "conformity", "structure": "JaneDoe", "dose": 60}]},
}


def holds_the_name(folder):
    # In another process, since closing a file here would release this process's locks on it.
    return subprocess.run(["grep", "-rqs", "JaneDoe", folder], check=False).returncode == 0


def test_a_reader_only_delays_the_end_of_an_erasure_even_past_a_crash(tmp_path):
    server = start(tmp_path)
    try:
        job = server.post("/v1/jobs", TINY)
        server.result(job)
        reader = sqlite3.connect(tmp_path / "data/isodose.db", isolation_level=None)
        reader.execute("BEGIN").execute("SELECT * FROM cases").fetchall()
        server.curl(f"/v1/cases/{job['case_id']}", "-X", "DELETE")
        server.process.kill()
        server.process.wait()
        server = start(tmp_path)
        assert holds_the_name(tmp_path / "data")
        reader.execute("COMMIT")
        assert any(time.sleep(0.1) or not holds_the_name(tmp_path / "data") for _ in range(600))
    finally:
        server.process.kill()


def test_a_full_disk_is_freed_by_erasing(tmp_path, phantom):
    disk = tmp_path / "data"
    disk.mkdir()
    # The mount is the server's own, and ends with it.
    on_a_small_disk = ["unshare", "-rm", "sh", "-c", f'mount -t tmpfs -o size=24m none "{disk}" && exec "$0" "$@"']
    if subprocess.run([*on_a_small_disk, BINARY, "--version"], capture_output=True, check=False).returncode:
        pytest.skip("this system lets no process mount a file system of its own")
    server = start(tmp_path, wrapper=on_a_small_disk)
    try:
        case, job = server.add_case(phantom), server.post("/v1/jobs", TINY)
        server.result(job)
        for index, path in enumerate([f"/v1/jobs/{job['id']}", f"/v1/cases/{case}"]):
            filler = f"/proc/{server.process.pid}/root{disk}/filler-{index}"
            subprocess.run(["cp", "/dev/zero", filler], capture_output=True, check=False)
            with pytest.raises(RuntimeError, match="storage_full"):
                server.post("/v1/jobs", TINY)
            server.curl(path, "-X", "DELETE")
        assert json.loads(server.curl("/v1/jobs"))["items"] == []
        assert server.result(server.post("/v1/jobs", TINY))["outcome"] == "optimal"
    finally:
        server.process.kill()

"""Starts the release binary on loopback, and talks to it as a user would: with curl."""

import json
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from checker import Json

ROOT = Path(__file__).parent.parent
BINARY = ROOT / "target/release/isodose"


@dataclass
class Server:
    url: str
    pid: int

    def curl(self, path: str, *flags: str, body: str | None = None) -> bytes:
        command = ["curl", "-sS", "--fail-with-body", "--noproxy", "*", *flags, self.url + path]
        done = subprocess.run(command, input=(body or "").encode(), capture_output=True, check=False)
        if done.returncode:
            raise RuntimeError(f"{path}: {done.stderr.decode()}{done.stdout.decode()}")
        return done.stdout

    def post(self, path: str, body: Json) -> Json:
        flags = ("-H", "Content-Type: application/json", "--data-binary", "@-")
        return json.loads(self.curl(path, *flags, body=json.dumps(body)))

    def upload(self, path: str, parts: list[tuple[str, Path]]) -> Json:
        return json.loads(self.curl(path, *(f"-F{field}=@{file}" for field, file in parts)))

    def add_case(self, folder: Path) -> str:
        return self.upload("/v1/cases", case_parts(folder))["id"]

    def result(self, job: Json) -> Json:
        """Waits for it. The job's id is added under `job`."""
        self.curl(f"/v1/jobs/{job['id']}/events", "-N")
        return json.loads(self.curl(f"/v1/jobs/{job['id']}/result")) | {"job": job["id"]}

    def solve(self, case: str, model: Json) -> Json:
        return self.result(self.post("/v1/jobs", {"case_id": case, "model": model}))

    def peak_mb(self) -> float:
        return int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{self.pid}/status").read_text())[0]) * 1024 / 1e6


def case_parts(folder: Path) -> list[tuple[str, Path]]:
    files = (folder / name for name in ("dose.npz", "structures.json", "geometry.json"))
    return [(file.stem, file) for file in files if file.exists()]


def read_json(path: Path) -> Json:
    return json.loads(path.read_text())


@contextmanager
def serve(*flags: str) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as folder, (log := Path(folder) / "log").open("w") as errors:
        command = [str(BINARY), "serve", "--bind", "127.0.0.1:0", "--data-dir", f"{folder}/data", *flags]
        with subprocess.Popen(command, stderr=errors) as process:
            try:
                while not (found := re.search(r"listening on (\S+) ", log.read_text())):
                    if process.poll() is not None:
                        raise RuntimeError(log.read_text())
                    time.sleep(0.02)
                yield Server(found[1], process.pid)
            finally:
                process.terminate()

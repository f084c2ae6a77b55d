"""Starts the binary on loopback, and talks to it as a user would: with curl."""

import json
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from checker import Json

ROOT = Path(__file__).parent.parent
BINARY = Path(os.environ.get("ISODOSE_BINARY", ROOT / "target/release/isodose")).resolve()


@dataclass
class Server:
    url: str
    process: "subprocess.Popen[bytes]"
    log: Path
    key: str | None = None

    def curl(self, path: str, *flags: str, body: str | None = None) -> bytes:
        key = ["--oauth2-bearer", self.key] if self.key else []
        command = ["curl", "-sS", "--fail-with-body", "--noproxy", "*", *key, *flags, self.url + path]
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

    def memory_mb(self, field: str) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) * 1024 / 1e6

    def peak_mb(self) -> float:
        return self.memory_mb("VmHWM")


def case_parts(folder: Path) -> list[tuple[str, Path]]:
    files = (folder / name for name in ("dose.npz", "structures.json", "geometry.json"))
    return [(file.stem, file) for file in files if file.exists()]


def read_json(path: Path) -> Json:
    return json.loads(path.read_text())


def create_key(*flags: str) -> str:
    command = [str(BINARY), "key", "create", "tester", *flags]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def start(
    folder: Path,
    *flags: str,
    command: str = "serve",
    bind: str = "127.0.0.1:0",
    wrapper: Sequence[str] = (),
    binary: Path = BINARY,
) -> Server:
    """Keeps its data in `folder`/data. The caller ends the process."""
    with tempfile.NamedTemporaryFile("w", dir=folder, suffix=".log", delete=False) as errors:
        arguments = [*wrapper, str(binary), command, "--bind", bind, "--data-dir", str(folder / "data"), *flags]
        process, log = subprocess.Popen(arguments, stderr=errors), Path(errors.name)
    while not (found := re.search(r"listening on (\S+) ", log.read_text())):
        if process.poll() is not None:
            raise RuntimeError(log.read_text())
        time.sleep(0.01)
    return Server(found[1], process, log)


@contextmanager
def serve(*flags: str, with_key: bool = False, command: str = "serve", binary: Path = BINARY) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as folder:
        key = create_key("--data-dir", f"{folder}/data") if with_key else None
        server = start(Path(folder), *flags, command=command, binary=binary)
        server.key = key
        with server.process:
            try:
                yield server
            finally:
                server.process.terminate()

"""The service under load on loopback, with an API key. ISODOSE_DATABASE_URL may name an empty database.

usage: load.py streams CASE_DIR MODEL.json | small-jobs | listing | estimates CASE_DIR MODEL.json | scaling CASE_DIR
"""

import asyncio
import json
import os
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import requests

from checker import Json
from client import Server, create_key, read_json, serve, start

STREAMS, POLLS_A_SECOND, SECONDS, POLLERS = 500, 1000, 20, 100
TINY_MODEL = {
    "objectives": [{"function": "eud_power", "structure": "Organ"}],
    "constraints": [{"function": "lower_tail", "structure": "Target", "dose": 36}],
}
TINY_JOB = {"dose": [[2, 1], [1, 2], [0.5, 0.5]], "structures": {"Target": [0, 1], "Organ": [2]}, "model": TINY_MODEL}


class Connection(asyncio.Protocol):
    """Does as little as it can, because it shares the cores with the server."""

    def __init__(self, request: bytes, last_bytes: bytes | None, answered: Callable[["Connection"], None]) -> None:
        self.request, self.last_bytes, self.answered = request, last_bytes, answered
        self.is_new, self.errors, self.events, self.due = True, 0, 0, 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self.transport = transport

    def ask(self, due: float) -> None:
        self.is_new, self.due = True, due
        self.transport.write(self.request)

    def data_received(self, data: bytes) -> None:
        self.errors += self.is_new and not data.startswith(b"HTTP/1.1 200")
        self.is_new = False
        self.events += data.count(b"event: progress")
        if self.last_bytes and data.endswith(self.last_bytes):
            self.answered(self)

    def connection_lost(self, error: Exception | None) -> None:
        self.errors += 1


async def stream_and_poll(server: Server, job: str) -> None:
    loop, latencies = asyncio.get_running_loop(), []
    idle: asyncio.Queue[Connection] = asyncio.Queue()

    def answered(poller: Connection) -> None:
        latencies.append(time.perf_counter() - poller.due)
        idle.put_nowait(poller)

    async def connect(path: str, last_bytes: bytes | None) -> Connection:
        request = f"GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {server.key}\r\n\r\n".encode()
        port = int(server.url.rsplit(":", 1)[1])
        return (await loop.create_connection(lambda: Connection(request, last_bytes, answered), "127.0.0.1", port))[1]

    streams = [await connect(f"/v1/jobs/{job}/events", None) for _ in range(STREAMS)]
    ending = server.curl(f"/v1/jobs/{job}")[-20:]
    pollers = [await connect(f"/v1/jobs/{job}", ending) for _ in range(POLLERS)]
    for stream in streams:
        stream.ask(0)
    for poller in pollers:
        idle.put_nowait(poller)
    await asyncio.sleep(2)
    before, started = [stream.events for stream in streams], time.perf_counter()
    # A poll's time counts from when it was due, so a stall cannot hide by holding later polls back.
    for count in range(POLLS_A_SECOND * SECONDS):
        due = started + count / POLLS_A_SECOND
        if (early := due - time.perf_counter()) > 0:
            await asyncio.sleep(early)
        (await asyncio.wait_for(idle.get(), 10) if idle.empty() else idle.get_nowait()).ask(due)
    await asyncio.sleep(1)
    errors = sum(each.errors for each in streams + pollers) + POLLS_A_SECOND * SECONDS - len(latencies)
    fewest = min(stream.events - count for stream, count in zip(streams, before, strict=True))
    p50, p99, worst = 1000 * np.percentile(latencies, [50, 99, 100])
    print(f"{STREAMS} streams with at least {fewest} events each, {len(latencies)} polls, {errors} errors")
    print(f"polls: median {p50:.1f} ms, p99 {p99:.1f} ms, worst {worst:.1f} ms")


def streams(case: str, model: str) -> None:
    with serve(with_key=True) as server:
        endless = read_json(Path(model)) | {"solver": {"method": "level_set", "max_iterations": 10**9}}
        job = server.post("/v1/jobs", {"case_id": server.add_case(Path(case)), "model": endless})["id"]
        asyncio.run(stream_and_poll(server, job))
        assert json.loads(server.curl(f"/v1/jobs/{job}"))["status"] == "running"


def session_for(server: Server) -> requests.Session:
    session = requests.Session()
    session.headers["Authorization"] = f"Bearer {server.key}"
    return session


def small_jobs() -> None:
    with serve(with_key=True) as server, session_for(server) as session:
        started = time.perf_counter()
        for count in range(1, 10_001):
            job = session.post(f"{server.url}/v1/jobs", json=TINY_JOB).json()["id"]
            if count % 20 == 0:
                assert '"outcome":"optimal"' in session.get(f"{server.url}/v1/jobs/{job}/events").text
            if count % 1000 == 0:
                print(
                    f"{count} jobs in {time.perf_counter() - started:.0f} s: {server.memory_mb('VmRSS'):.1f} MB",
                    flush=True,
                )


def listing() -> None:
    with tempfile.TemporaryDirectory() as folder:
        key = create_key("--data-dir", f"{folder}/data")
        # Written straight into the table, as solving them would take a quarter of an hour.
        insert = """
            WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 100000)
            INSERT INTO jobs (id, status, owner, created_at, priority, memory_mb)
            SELECT 'job ' || n, CASE WHEN n <= 60 THEN 'failed' ELSE 'succeeded' END, 'tester', '', 0, 0 FROM numbers;
        """
        if url := os.environ.get("ISODOSE_DATABASE_URL"):
            subprocess.run(["psql", url, "-qc", insert + "ANALYZE"], check=True)
        else:
            sqlite3.connect(f"{folder}/data/isodose.db").executescript(insert)
        server = start(Path(folder))
        server.key = key
        with server.process, session_for(server) as session:
            try:
                for query in ("", "after=50000", "status=failed", "status=queued", "limit=1000"):
                    replies = [session.get(f"{server.url}/v1/jobs?{query}") for _ in range(30)]
                    median = 1000 * np.median([reply.elapsed.total_seconds() for reply in replies])
                    print(f"?{query}: {len(replies[0].json()['items'])} of 100,000 jobs in {median:.1f} ms")
            finally:
                server.process.terminate()


def estimates(case: str, model: str) -> None:
    with serve() as server:
        job = server.post("/v1/jobs", {"case_id": server.add_case(Path(case)), "model": read_json(Path(model))})
        server.result(job)
        print(f"expected {job['memory_mb']} MiB, peak {server.peak_mb() / 1.048576:.0f} MiB")


def scaling(case: str) -> None:
    """Ten and then a hundred overlapping random structures: unused, with a term each, and with a goal each."""
    body, random = read_json(Path(case, "structures.json")), np.random.default_rng(0)
    target = {"function": "conformity", "structure": "Tumor", "dose": 60}
    for kind in ("structures", "terms", "goals"):
        for count in (10, 100):
            starts = random.integers(0, len(body["Unclassified"]) - 300, count)
            organs = {f"Organ{k}": body["Unclassified"][first : first + 300] for k, first in enumerate(starts)}
            terms = [{"function": "upper_tail", "structure": name, "dose": 20} for name in organs]
            goals = [{"structure": name, "goal": "D10% <= 58 Gy", "priority": 2} for name in organs]
            models: dict[str, Json] = {
                "structures": {"objectives": [target, terms[0]]},
                "terms": {"objectives": [target, *terms]},
                "goals": {"goals": [{"structure": "Tumor", "goal": "D95% >= 57 Gy"}, *goals]},
            }
            with serve() as server, tempfile.NamedTemporaryFile("w", suffix=".json") as file:
                json.dump(body | organs, file)
                file.flush()
                started = time.perf_counter()
                stored = server.upload("/v1/cases", [("dose", Path(case, "dose.npz")), ("structures", Path(file.name))])
                result = server.solve(stored["id"], models[kind])
                seconds = time.perf_counter() - started
                print(f"{count} {kind}: {seconds:.2f} s in all, {server.peak_mb():.0f} MB, {result['outcome']}")


if __name__ == "__main__":
    runs: dict[str, Callable[..., None]] = {
        "streams": streams,
        "small-jobs": small_jobs,
        "listing": listing,
        "estimates": estimates,
        "scaling": scaling,
    }
    runs[sys.argv[1]](*sys.argv[2:])

"""Kills the service 100 times in a stream of submissions, then checks every job and every result.

usage: crashes.py [POSTGRES_URL], an empty database. With it, a server and two workers are killed in turn,
and now and then a worker is first frozen and woken.
"""

import json
import random
import signal
import socket
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import requests

from checker import Json
from client import start

KILLS = 100
SUBMITTERS = 3


def problem(seed: int) -> Json:
    """Each has a case of its own, so that kills also fall while files are being stored."""
    dose = np.random.default_rng(seed).uniform(0.1, 1, (60, 12)).round(3)
    model = {
        "objectives": [{"function": "eud_power", "structure": "Organ"}],
        "constraints": [{"function": "lower_tail", "structure": "Target", "dose": 60}],
    }
    structures = {"Target": list(range(30)), "Organ": list(range(30, 60))}
    return {"dose": dose.tolist(), "structures": structures, "model": model, "name": str(seed)}


def submit_until(stop: threading.Event, url: str, first: int) -> dict[int, str]:
    """Repeats a request until it is answered, as a careful client would."""
    accepted: dict[int, str] = {}
    deadline = time.monotonic() + 900
    while time.monotonic() < deadline:
        seed = first + SUBMITTERS * len(accepted)
        try:
            reply = requests.post(
                f"{url}/v1/jobs", json=problem(seed), headers={"Idempotency-Key": str(seed)}, timeout=30
            )
        except requests.RequestException:
            time.sleep(0.01)
            continue
        assert reply.status_code == 202, reply.text
        accepted[seed] = reply.json()["id"]
        if stop.wait(0.05):
            break
    return accepted


def check(session: requests.Session, url: str, seed: int, job: str) -> Json:
    lines = session.get(f"{url}/v1/jobs/{job}/events", timeout=120).text.splitlines()
    assert lines.count("event: done") == 1, job
    ended = json.loads([line for line in lines if line.startswith("data:")][-1][5:])
    if ended["status"] == "failed" and (ended["error"]["code"], ended["attempts"]) == ("crashed", 4):
        return ended
    result, served = (session.get(f"{url}/v1/jobs/{job}/{part}", timeout=30).json() for part in ("result", "dose"))
    dose = np.array(problem(seed)["dose"]) @ result["fluence"]
    assert result["outcome"] == "optimal" and dose[:30].min() >= 59.99 and np.allclose(dose, served["dose"], 1e-12), job
    assert np.isclose((dose[30:] ** 2).mean(), result["levels"][0]["objective"], 1e-12), job
    return ended


def listed(url: str) -> list[str]:
    ids, query = [], {"limit": 1000}
    while True:
        page = requests.get(f"{url}/v1/jobs", params=query, timeout=30).json()
        ids += [job["id"] for job in page["items"]]
        if page["next"] is None:
            return ids
        query["after"] = page["next"]


def main() -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        bind = f"127.0.0.1:{probe.getsockname()[1]}"
    url, stop, chance = f"http://{bind}", threading.Event(), random.Random(1)
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor() as pool:
        folder, roles, flags = Path(name), [("serve", bind)], ["--workers", "2"]
        if sys.argv[1:]:
            roles += [("worker", "127.0.0.1:0")] * 2
            flags = ["--database-url", sys.argv[1], "--store-url", f"{name}/data", "--lease-seconds", "2"]
        servers = [start(folder, *flags, command=command, bind=address) for command, address in roles]
        try:
            submitters = [pool.submit(submit_until, stop, url, first) for first in range(SUBMITTERS)]
            for kill in range(KILLS):
                time.sleep(chance.uniform(0, 0.3))
                victim = kill % len(roles)
                if victim and kill % 5 == 0:
                    # Wherever it is, perhaps inside a transaction, and for longer than its lease.
                    servers[victim].process.send_signal(signal.SIGSTOP)
                    time.sleep(3)
                    servers[victim].process.send_signal(signal.SIGCONT)
                    time.sleep(0.3)
                servers[victim].process.kill()
                servers[victim].process.wait()
                servers[victim] = start(folder, *flags, command=roles[victim][0], bind=roles[victim][1])
            stop.set()
            accepted = {seed: job for submitter in submitters for seed, job in submitter.result().items()}
            with requests.Session() as session:
                ended = [check(session, url, seed, job) for seed, job in accepted.items()]
            assert sorted(listed(url)) == sorted(accepted.values()), "a job was lost or made twice"
            rerun, failed = sum(job["attempts"] > 1 for job in ended), sum(job["status"] == "failed" for job in ended)
            orphans = sum(len(list((folder / "data" / kind).iterdir())) for kind in ("cases", "results"))
            print(f"{KILLS} kills: all {len(ended)} accepted jobs ended once; {rerun} were run again, {failed} gave up")
            print(f"every result agrees with NumPy; {orphans - 2 * len(ended) + failed} folders await the sweep")
        finally:
            stop.set()
            for server in servers:
                server.process.kill()
                server.process.wait()


if __name__ == "__main__":
    main()

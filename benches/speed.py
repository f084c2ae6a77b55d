"""Times isodose, and the peers in the same run. Each isodose figure is the median of cold runs.

usage: speed.py DATA [PART...], where DATA holds cases/ and models/ (see docs/performance.md)
"""

import json
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from checker import Case, Json
from client import ROOT, case_parts, read_json, serve

DATA = Path(sys.argv[1])
REPEATS = 3


def model(name: str) -> Json:
    return read_json(DATA / f"models/{name}.json")


def cold(folder: Path, job: Json, repeats: int = REPEATS) -> tuple[float, Json, float]:
    """The median seconds, a result, and the server's peak memory in MB, with a new server each time."""
    times = []
    for _ in range(repeats):
        with serve() as server:
            result, peak = server.solve(server.add_case(folder), job), server.peak_mb()
        times.append(result["work"]["seconds"])
    return statistics.median(times), result, peak


def race(case: str, name: str, optimum: float | None, peers: list[str], seconds: float = 900) -> None:
    """Each peer runs only for as long as it could still win. Without an optimum, it must match isodose's plan."""
    ours, result, _ = cold(DATA / "cases" / case, model(name))
    fastest, optimum = seconds, result["levels"][0]["objective"] if optimum is None else optimum
    print(f"{case} {name}: isodose {ours:.2f} s, {result['outcome']}, {result['work']['iterations']} iterations")
    for peer in peers:
        files = [str(DATA / "cases" / case), str(DATA / f"models/{name}.json")]
        command = [sys.executable, str(ROOT / "benches/peers.py"), peer, *files, "--optimum", str(optimum)]
        done = subprocess.run([*command, "--seconds", str(fastest)], stdout=subprocess.PIPE, check=False)
        if done.returncode == -signal.SIGALRM:
            print(f"  {peer}: stopped after {fastest:.0f} s, {fastest / ours:.1f} times as long", flush=True)
            continue
        done.check_returncode()
        theirs = json.loads(done.stdout.splitlines()[-1])
        print(f"  {peer}: {theirs['seconds'] / ours:.1f} times as long, {theirs}", flush=True)
        fastest = min(fastest, theirs["seconds"])


def level_set() -> None:
    folder = DATA / "cases/hn-1"
    pair = Case.load(folder).pair_seconds()
    with serve() as server:
        started = time.perf_counter()
        parts = [*case_parts(folder), ("model", DATA / "models/hn-weighted-level-set.json")]
        server.result(server.upload("/v1/jobs", parts))
        seconds = time.perf_counter() - started
        print(f"hn-1 level set: {seconds:.1f} s in all, {seconds / pair:.0f} SciPy pairs, {server.peak_mb():.0f} MB")


def spread(ratios: list[float]) -> str:
    return f"{statistics.median(ratios):.2f} times ({min(ratios):.2f} to {max(ratios):.2f})"


def invariance() -> None:
    case, random = Case.load(DATA / "cases/hn-1"), np.random.default_rng(0)
    rows, columns = (random.permutation(size) for size in case.dose.shape)
    shuffled = {name: np.argsort(rows)[voxels].tolist() for name, voxels in case.structures.items()}
    noisy = case.dose.copy()
    noisy.data *= 1 + 1e-3 * random.standard_normal(noisy.nnz)
    variants = [
        ("as it is", case.dose, case.structures, 1.0),
        ("matrix times 1e-6", (case.dose * 1e-6).astype("f4"), case.structures, 1.0),
        ("matrix times 1e6", (case.dose * 1e6).astype("f4"), case.structures, 1.0),
        ("weights times 1e6", case.dose, case.structures, 1e6),
        ("shuffled", case.dose[rows][:, columns], shuffled, 1.0),
        ("0.1 % noise, in f64", noisy, case.structures, 1.0),
    ]
    for title, matrix, structures, weight in variants:
        job = model("hn-weighted")
        job["objectives"] = [term | {"weight": weight} for term in job["objectives"]]
        with tempfile.TemporaryDirectory() as name:
            sp.save_npz(f"{name}/dose.npz", matrix, compressed=False)
            Path(name, "structures.json").write_text(json.dumps(structures))
            seconds, result, _ = cold(Path(name), job, 1)
        value, iterations = result["levels"][0]["objective"] / weight, result["work"]["iterations"]
        print(f"hn-1 {title}: {seconds:.2f} s, {iterations} iterations, {result['outcome']} at {value:.2f}", flush=True)


def large() -> None:
    job, ratios = model("tg119-penalties"), []
    for _ in range(REPEATS):
        base = cold(DATA / "cases/tg119", job)[0]
        seconds, result, peak = cold(DATA / "cases/tg119-large", job, 1)
        ratios.append(seconds / base)
    small, big = (np.load(DATA / f"cases/{name}/dose.npz")["indptr"][-1].item() for name in ("tg119", "tg119-large"))
    print(f"tg119-large: {big / small:.1f} times the non-zeros, and the time {spread(ratios)}")
    print(
        f"  {result['outcome']}, {result['work']['iterations']} iterations, {1e6 * peak / (8 * big):.2f} times the CSR"
    )


PARTS: dict[str, Callable[[], None]] = {
    "level-set": level_set,
    "hn-1": lambda: race("hn-1", "hn-weighted", 3153.5247, ["newton", "ipax", "piqp"]),
    "tg119": lambda: race("tg119", "tg119-penalties", 547.1139, ["lbfgsb", "newton"]),
    "protons": lambda: race("tg119-protons", "tg119-sparing", 4459.668, ["lbfgsb"]),
    "lexicographic": lambda: race("hn-small", "hn-lexicographic", 10.9103, ["clarabel"]),
    "fine": lambda: race("fine-11", "hn-weighted", None, ["newton"], seconds=120),
    "many": lambda: race("many-11", "hn-weighted", None, ["newton"], seconds=600),
    "feasibility": lambda: race("hn-1", "hn-feasibility", 0.0, ["suppy"], seconds=120),
    "invariance": invariance,
    "large": large,
}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part]()

"""Times every kind of convex model on a cohort, against another build in the same run.

usage: ISODOSE_BASELINE=OTHER kinds.py DATA PATIENTS [KIND...]

DATA holds cases/ and models/ (see docs/performance.md), and PATIENTS has a folder for each case. A pass is the time
that memory needs to deliver the matrix once, as CSR in f32.
"""

import copy
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from client import BINARY, Json, Server, case_parts, read_json, serve

DATA, PATIENTS = Path(sys.argv[1]), sorted(path.parent for path in Path(sys.argv[2]).glob("*/dose.npz"))
BASELINE = Path(os.environ["ISODOSE_BASELINE"])
# As `cargo bench --bench kernels` measures it.
BYTES_PER_SECOND = 1e9 * float(os.environ.get("GB_PER_SECOND", "23.3"))
# Runs are repeated in turns, up to this often, until they have taken this long.
REPEATS, ENOUGH_SECONDS = 3, 3.0


@dataclass
class Run:
    seconds: float
    outcome: str
    peak_mb: float = 0.0


def model(name: str, case: Path) -> Json:
    """Without its terms on structures that the case lacks."""
    job, present = read_json(DATA / f"models/{name}.json"), read_json(case / "structures.json")
    return job | {
        key: [term for term in job.get(key, []) if term["structure"] in present]
        for key in ("objectives", "constraints")
    }


def upload(server: Server, case: Path) -> str:
    """Without the geometry, which these models do not use and an earlier build may not know all of."""
    return server.upload("/v1/cases", [part for part in case_parts(case) if part[0] != "geometry"])["id"]


def cold(name: str, more: Json, case: Path, binary: Path) -> Run:
    with serve(binary=binary) as server:
        result = server.solve(upload(server, case), model(name, case) | more)
        return Run(result["work"]["seconds"], result["outcome"], server.peak_mb())


def replan(structure: str, case: Path, binary: Path) -> Run:
    job = model("hn-weighted", case)
    changed = copy.deepcopy(job)
    next(term for term in changed["objectives"] if term["structure"] == structure)["weight"] = 2
    with serve(binary=binary) as server:
        stored = upload(server, case)
        result = server.solve(stored, changed | {"start_from": server.solve(stored, job)["job"]})
        return Run(result["work"]["seconds"], result["outcome"])


def command(case: Path, binary: Path) -> Run:
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(model("hn-weighted", case), file)
        file.flush()
        started = time.perf_counter()
        done = subprocess.run([binary, "solve", case, file.name], capture_output=True, check=True)
        return Run(time.perf_counter() - started, json.loads(done.stdout)["outcome"])


def compare(kind: str, work: Callable[[Path, Path], Run], cases: list[Path]) -> None:
    ratios, times, passes = [], [], []
    for case in cases:
        pairs: list[tuple[Run, Run]] = []
        while len(pairs) < REPEATS and sum(ours.seconds + theirs.seconds for ours, theirs in pairs) < ENOUGH_SECONDS:
            pairs.append((work(case, BINARY), work(case, BASELINE)))
        ratios.append(median(theirs.seconds / ours.seconds for ours, theirs in pairs))
        times.append(median(ours.seconds for ours, _ in pairs))
        passes.append(times[-1] * BYTES_PER_SECOND / (8 * np.load(case / "dose.npz")["indptr"][-1].item()))
        ours, theirs = pairs[-1]
        print(
            f"  {case.name}: {times[-1]:.2f} s, {ratios[-1]:.2f}×, {ours.outcome} against {theirs.outcome},"
            f" {ours.peak_mb:.0f} MB against {theirs.peak_mb:.0f}",
            flush=True,
        )
    print(
        f"{kind}: median {median(times):.2f} s, longest {max(times):.2f} s; {median(ratios):.2f}× the baseline's speed,"
        f" at worst {min(ratios):.2f}×; {median(passes):.0f} passes",
        flush=True,
    )


def cases(*names: str) -> list[Path]:
    return [DATA / "cases" / name for name in names if (DATA / "cases" / name).exists()]


KINDS: dict[str, tuple[Callable[[Path, Path], Run], list[Path]]] = {
    "weighted": (partial(cold, "hn-weighted", {}), PATIENTS),
    "large": (partial(cold, "hn-weighted", {}), cases("fine-11", "fine-1", "many-11", "many-1")),
    "priorities": (partial(cold, "hn-lexicographic", {}), PATIENTS),
    "clash": (partial(cold, "hn-infeasible", {}), PATIENTS),
    "protons": (partial(cold, "tg119-sparing", {}), cases("tg119-protons")),
    "replan-organ": (partial(replan, "Unclassified"), PATIENTS),
    "replan-tumour": (partial(replan, "Tumor"), PATIENTS),
    "front": (partial(cold, "hn-weighted", {"pareto": {"plans": 10}}), PATIENTS),
    "command": (command, cases("hn-1")),
}

if __name__ == "__main__":
    for name in sys.argv[3:] or KINDS:
        compare(name, *KINDS[name])

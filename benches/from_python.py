"""What the Python package adds to a solve, and its stand-in against pyRadPlan's own call on TG-119.

usage: from_python.py DATA, with the wheel and pyRadPlan installed
"""

import statistics
import sys
import time
from pathlib import Path

import isodose
import pyRadPlan
import scipy.sparse as sp
from pyRadPlan.optimization.objectives import get_objective

from client import read_json
from make_cases import RECIPES, influence


def overhead(data: Path) -> None:
    case, extras = data / "cases/hn-1", []
    dose, structures = sp.load_npz(case / "dose.npz"), read_json(case / "structures.json")
    model, geometry = read_json(data / "models/hn-weighted.json"), read_json(case / "geometry.json")
    for _ in range(7):
        started = time.perf_counter()
        result = isodose.solve(dose, structures, model, geometry, progress=False)
        extras.append(time.perf_counter() - started - result.report["work"]["seconds"])
    print(f"hn-1: {result.outcome}, {statistics.median(extras):.2f} s over work.seconds, at most {max(extras):.2f} s")


def against_pyradplan() -> None:
    ct, cst = pyRadPlan.load_tg119()
    stf, dij, pln = influence(ct, cst, RECIPES["cases/tg119"])
    vois = cst.apply_overlap_priorities().resample_on_new_ct(ct.resample_to_grid(dij.dose_grid)).vois
    terms = [(get_objective(term), voi.indices_numpy) for voi in vois for term in voi.objectives]
    for side in (isodose.pyradplan, pyRadPlan):
        started = time.perf_counter()
        weights = side.fluence_optimization(ct, cst, stf, dij, pln)
        seconds, dose = time.perf_counter() - started, dij.physical_dose.flat[0] @ weights
        objective = sum(term.priority * term.compute_objective(dose[rows]) for term, rows in terms)
        print(
            f"{side.__name__}: {seconds:.1f} s, objective {objective:.2f}, {weights.dtype}{weights.shape}", flush=True
        )


if __name__ == "__main__":
    overhead(Path(sys.argv[1]))
    against_pyradplan()

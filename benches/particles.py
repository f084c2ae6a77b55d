"""Particles on TG-119: carbon against pyRadPlan's own call, the cost of a least MU, LET, and nine scenarios.

usage: particles.py DATA [carbon] [spots] [let] [robust], with the wheel and pyRadPlan installed

DATA needs the cases tg119-let and tg119-robust of make_cases.py.
"""

import statistics
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import isodose
import numpy as np
import pyRadPlan
import scipy.sparse as sp
from pyRadPlan.optimization.objectives import get_objective

from checker import Json
from client import read_json
from make_cases import Recipe, influence

FRACTIONS = 25
LIMITS = [
    {"function": "min_dose", "structure": "OuterTarget", "at_least": 47},
    {"function": "max_dose", "structure": "OuterTarget", "at_most": 53},
    {"function": "max_dose", "structure": "Core", "at_most": 22},
]
# A spot of an ideal fluence with under this share of the largest one's weight is the solver's rounding.
NEGLIGIBLE = 1e-4
# At the usual gap, a third of the spots are so faint that rounding them costs nothing.
IDEAL_GAP = 1e-6


def solve(case: Path, model: Json) -> isodose.Result:
    return isodose.solve_files(case, model, progress=False)


def carbon(_: Path) -> None:
    ct, cst = pyRadPlan.load_tg119()
    stf, dij, pln = influence(ct, cst, Recipe(None, 2, 5, 5, radiation="carbon"))
    vois = cst.apply_overlap_priorities().resample_on_new_ct(ct.resample_to_grid(dij.dose_grid)).vois
    terms = [(get_objective(term), voi.indices_numpy) for voi in vois for term in voi.objectives]
    for side in (isodose.pyradplan, pyRadPlan, isodose.pyradplan):
        started = time.perf_counter()
        weights = side.fluence_optimization(ct, cst, stf, dij, pln)
        seconds, dose = time.perf_counter() - started, dij.get_result_arrays_from_intensity(weights)["rbe_x_dose"]
        objective = sum(term.priority * term.compute_objective(dose[rows]) for term, rows in terms)
        print(f"carbon, {len(weights)} spots, {side.__name__}: {seconds:.2f} s, objective {objective:.2f}", flush=True)


def judge(dose: Any, structures: Json, model: Json) -> tuple[float, float]:
    """The objective of squares, and the most Gy by which a limit is missed."""
    own = [(term, dose[structures[term["structure"]]]) for term in model["objectives"]]
    objective = sum(term["weight"] * np.mean((values - term.get("dose", 0)) ** 2) for term, values in own)
    limited = [(term, dose[structures[term["structure"]]]) for term in model.get("constraints", [])]
    misses = [
        max(term.get("at_least", 0) - own.min(), own.max() - term.get("at_most", np.inf)) for term, own in limited
    ]
    return float(objective), max([0, *misses])


def spots(data: Path) -> None:
    case, plain = data / "cases/tg119-let", read_json(data / "models/tg119-sparing.json") | {"fractions": FRACTIONS}
    matrix, structures = sp.load_npz(case / "dose.npz"), read_json(case / "structures.json")
    for name, model in (("no limits", plain), ("hard limits", plain | {"constraints": LIMITS})):
        ideal = solve(case, model | {"solver": {"gap": IDEAL_GAP}})
        weights, best = ideal.fluence, judge(ideal.dose, structures, model)[0]
        least = np.quantile(weights[weights > NEGLIGIBLE * weights.max()], 1 / 3)
        rounded, missed = judge(
            matrix @ np.where(weights < least / 2, 0, np.maximum(weights, least)), structures, model
        )
        result = solve(case, model | {"delivery": {"technique": "spot_scanning", "min_spot_mu": least / FRACTIONS}})
        ours, our_miss = judge(matrix @ result.fluence, structures, model)
        assert result.fluence[result.fluence > 0].min() >= least
        print(
            f"spots, {name}: rounding costs {100 * (rounded / best - 1):.2f} % and misses by {missed:.3f} Gy; "
            f"isodose costs {100 * (ours / best - 1):.2f} % and misses by {our_miss:.3f} Gy, {result.outcome}, "
            f"{result.report['delivery']['spots']} spots of {(weights > NEGLIGIBLE * weights.max()).sum()}, "
            f"in {result.report['work']['seconds']:.1f} s",
            flush=True,
        )


def let(data: Path) -> None:
    case, model = data / "cases/tg119-let", read_json(data / "models/tg119-sparing.json")
    lower = {"function": "mean_dose", "structure": "Core", "quantity": "let_dose", "priority": 2}
    variants = {
        "dose alone": model,
        "then LET × dose": {"objectives": [*model["objectives"], lower], "slack": {"relative": 0.01}},
        "McNamara": model | {"rbe": {"model": "mcnamara"}, "fractions": FRACTIONS},
    }
    for name, variant in variants.items():
        report = solve(case, variant).report
        core, first = report["structures"]["Core"], report["levels"][0]["objective"]
        print(
            f"LET, {name}: {report['outcome']} in {report['work']['seconds']:.1f} s, objective {first:.1f}, "
            f"core {core['mean']:.2f} Gy at {core['dose_averaged_let']:.2f} keV/µm",
            flush=True,
        )


def robust(data: Path) -> None:
    case, model = data / "cases/tg119-robust", read_json(data / "models/tg119-sparing.json")
    with TemporaryDirectory() as folder:
        for name in ("dose.npz", "structures.json"):
            Path(folder, name).symlink_to((case / name).resolve())
        nominal = statistics.median(solve(Path(folder), model).report["work"]["seconds"] for _ in range(3))
    report = solve(case, model | {"robustness": "worst_case"}).report
    seconds, coldest = report["work"]["seconds"], report["least_dose"]["OuterTarget"]["D98"]
    print(
        f"nine scenarios: {report['outcome']} in {seconds:.1f} s, {seconds / nominal:.1f} times the nominal "
        f"{nominal:.1f} s; voxelwise least D98 {coldest:.1f} Gy"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (carbon, spots, let, robust)}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]))

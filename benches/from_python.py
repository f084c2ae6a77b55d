"""The stand-in for pyRadPlan's optimiser against pyRadPlan's own call on TG-119. It needs the wheel and pyRadPlan."""

import time

import isodose
import pyRadPlan
from pyRadPlan.optimization.objectives import get_objective

from make_cases import RECIPES, influence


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
    against_pyradplan()

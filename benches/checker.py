"""Cases and models read with NumPy alone, to check any fluence. It knows the thesis's five functions.

Run on a case folder, it prints the seconds that SciPy takes for one dose and one gradient in f64.
"""

import json
import statistics
import sys
import timeit
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

Json = dict[str, Any]


@dataclass
class Case:
    dose: sp.csr_matrix
    structures: dict[str, list[int]]

    @classmethod
    def load(cls, folder: Path) -> "Case":
        matrix = sp.csr_matrix(sp.load_npz(folder / "dose.npz"), dtype=float)
        return cls(matrix, json.loads((folder / "structures.json").read_text()))

    def rows(self, term: Json) -> sp.csr_matrix:
        return self.dose[self.structures[term["structure"]]]

    def pair_seconds(self) -> float:
        x = np.ones(self.dose.shape[1])
        return statistics.median(timeit.repeat(lambda: self.dose.T @ (self.dose @ x), number=1, repeat=31))


def misses(case: Case, term: Json, dose: np.ndarray) -> np.ndarray:
    """In Gy: what the term raises to its power."""
    name, excess = term["function"], dose[case.structures[term["structure"]]] - term.get("dose", 0)
    if name in ("eud_power", "conformity"):
        return np.abs(excess)
    one_sided = {"upper_tail": excess, "lower_tail": -excess, "mean_upper_tail": excess.mean(keepdims=True)}
    return one_sided[name].clip(min=0)


def levels(model: Json) -> list[list[Json]]:
    by_priority: dict[int, list[Json]] = {}
    for term in model.get("objectives", []):
        by_priority.setdefault(term.get("priority", 1), []).append(term)
    return [by_priority[priority] for priority in sorted(by_priority)]


def evaluate(case: Case, model: Json, fluence: np.ndarray) -> tuple[list[float], float]:
    """Each level's value, and the worst miss of a limit in Gy."""
    dose = case.dose @ fluence

    def value(term: Json) -> float:
        return float(term.get("weight", 1) * (misses(case, term, dose) ** term.get("power", 2)).mean())

    worst = max((float(misses(case, term, dose).max()) for term in model.get("constraints", [])), default=0.0)
    return [sum(map(value, level)) for level in levels(model)], worst


if __name__ == "__main__":
    print(Case.load(Path(sys.argv[1])).pair_seconds())

"""Chooses six beams with the weighted model, and compares them with even beams and with all of them.

usage: beam_selection.py DATA CASE...

DATA has `models`. Each case has 60 evenly spaced beams, in their order. Terms on structures that it lacks are left out.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from client import BINARY, Json, read_json
from delivery import models_for

BEAMS, CHOSEN, MANY = 60, 6, 9


def solve(case: Path, model: Json) -> Json:
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(model, file)
        file.flush()
        done = subprocess.run([BINARY, "solve", case, file.name], capture_output=True, check=False)
    if done.returncode not in (0, 3):
        sys.exit(done.stderr.decode())
    return json.loads(done.stdout)


def value(result: Json) -> float:
    return result["levels"][0]["objective"] if result["outcome"] in ("optimal", "feasible") else np.inf


def even_values(case: Path, model: Json, count: int, rotations: int) -> list[float]:
    dose, beam = sp.load_npz(case / "dose.npz"), read_json(case / "geometry.json")["beamlets"]["beam"]
    values = []
    with tempfile.TemporaryDirectory() as name:
        shutil.copyfile(case / "structures.json", Path(name, "structures.json"))
        for first in range(rotations):
            beams = (first + np.rint(np.arange(count) * BEAMS / count)) % BEAMS
            sp.save_npz(Path(name, "dose.npz"), dose[:, np.isin(beam, beams)], compressed=False)
            values.append(value(solve(Path(name), model)))
    return values


def main(data: Path, *cases: Path) -> None:
    for case in cases:
        model = models_for(data, case)["weighted"]
        even, many = even_values(case, model, CHOSEN, BEAMS // CHOSEN), even_values(case, model, MANY, 1)
        whole, chosen = solve(case, model), solve(case, model | {"beam_selection": {"count": CHOSEN}})
        figures = {
            "chosen": round(value(chosen), 1),
            "best even": round(min(even), 1),
            "median even": round(float(np.median(even)), 1),
            "nine even": round(many[0], 1),
            "all": round(value(whole), 1),
            "seconds": round(chosen["work"]["seconds"], 1),
            "times that of all": round(chosen["work"]["seconds"] / whole["work"]["seconds"], 2),
            "angles": chosen["beam_selection"]["gantry_degrees"],
        }
        print(case.name, figures, flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

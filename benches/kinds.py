"""Times every kind of model, in seconds and in plain weighted solves of the same case.

usage: kinds.py DATA GROUP [KIND...] [--cases NAME...] [--unit-from PROGRAM]

DATA holds cases/, cohort/ and models/ (see docs/performance.md). The groups:
  photons     on the cohort, with each kind's target
  more        the thesis's method, and ten times the goals or structures, on the cohort
  beams       a choice of beams and arcs, on cases with beams all around
  particles   on a proton case with LET
  interfaces  one weighted job by each way in, from the call to its answer
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import scipy.io
import scipy.sparse as sp

from client import BINARY, ROOT, Json, case_parts, read_json, serve

PAROTIDS = ("LeftParotid", "RightParotid")
# A scenario moves the dose this far, along one axis or two.
SHIFT_MM = 2
SHIFTS = [(0, 0, 1), (0, 0, -1), (0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 1), (0, -1, -1)]
MOST_SECONDS = 90


@dataclass
class Kind:
    model: Json
    # The most that the median may cost, in plain solves.
    target: float | None = None
    scenarios: int = 1
    # It follows this model on a server that holds the case.
    after: Json | None = None


def with_scenarios(case: Path, out: Path, count: int) -> Path:
    """A copy of the case with so many matrices of each kind, the nominal one among them."""
    if count == 1:
        return case
    if out.exists():
        return out
    shutil.copytree(case, out)
    grid = read_json(case / "geometry.json")["grid"]
    voxels, share = np.array(grid["voxel_of_row"]), np.float32(SHIFT_MM / grid["spacing_mm"][0])
    row_of, own = np.full(np.prod(grid["shape_zyx"]), -1), np.arange(len(voxels))
    row_of[voxels] = own
    for file in case.glob("*dose.npz"):
        matrix, name = sp.load_npz(file).tocsr(), "scenario" if file.stem == "dose" else file.stem
        for number, shift in enumerate(SHIFTS[: count - 1], 1):
            moved = np.array(np.unravel_index(voxels, grid["shape_zyx"])) + np.array(shift)[:, None]
            rows = row_of[np.ravel_multi_index(tuple(moved), grid["shape_zyx"], mode="clip")]
            shifted = (1 - share) * matrix + share * matrix[np.where(rows < 0, own, rows)]
            sp.save_npz(out / f"{name}-{number}.npz", shifted, compressed=False)
    return out


def fitted(model: Json, case: Path) -> Json:
    """Without its terms on structures that the case lacks."""
    present = read_json(case / "structures.json") | model.get("structures", {})
    terms = {key: model[key] for key in ("objectives", "constraints") if key in model}
    kept = {key: [term for term in own if present.get(term.get("structure", "Body"))] for key, own in terms.items()}
    return model | kept | {"solver": model.get("solver", {}) | {"time_limit": MOST_SECONDS}}


def solve(case: Path, model: Json, program: Path = BINARY) -> Json:
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(fitted(model, case), file)
        file.flush()
        done = subprocess.run([program, "solve", case, file.name], capture_output=True, text=True, check=False)
    if done.returncode not in (0, 3):
        raise SystemExit(f"{case.name}: {done.stderr}")
    return json.loads(done.stdout)


def solve_after(case: Path, first: Json, model: Json) -> Json:
    with serve() as server:
        stored = server.add_case(case)
        server.solve(stored, fitted(first, case))
        return server.solve(stored, fitted(model, case))


def ladder(step: int) -> list[Json]:
    return [
        {"structure": name, "goal": f"V{dose}Gy <= {max(90 - 1.5 * dose, 1):g}%", "priority": 4 + dose // 20}
        for name in (*PAROTIDS, "SpinalCord")
        for dose in range(4, 64, step)
    ]


def photons(model: Callable[[str], Json], plain: Json) -> dict[str, Kind]:
    weighted, protocol, clinic = model("hn-weighted"), model("hn-protocol"), model("hn-clinic")

    def limited(function: str, names: tuple[str, ...], statistic: str, share: float, **fields: float) -> Json:
        """With limits that the plain plan breaks."""
        doses = {name: share * plain["structures"][name][statistic] for name in names}
        more = [{"function": function, "structure": name, "at_most": dose, **fields} for name, dose in doses.items()]
        return weighted | {"constraints": weighted["constraints"] + more}

    early = [goal | {"priority": 1} if goal["structure"] in PAROTIDS else goal for goal in protocol["goals"]]
    linear = {
        "objectives": [{"function": "mean_dose", "structure": PAROTIDS[0]}],
        "constraints": [weighted["constraints"][0], {"function": "fall_off", "start_percent": 120, "end_percent": 90}],
        "prescription": {"Tumor": 60},
    }
    other = [term | {"weight": 3 ** (place % 3)} for place, term in enumerate(weighted["objectives"])]
    return {
        "plain": Kind(weighted, 1),
        "second model": Kind(weighted | {"objectives": other}, 0.7, after=weighted),
        "priorities": Kind(model("hn-lexicographic"), 1.5),
        "linear": Kind(linear, 3),
        "geud limits": Kind(limited("geud", ("SpinalCord", "Unclassified"), "D2", 0.72, power=8), 3.5),
        "volume limits": Kind(limited("dose_at_volume", PAROTIDS, "D50", 0.93, volume=50), 4),
        "front": Kind(weighted | {"pareto": {"plans": 10}}, 4.5),
        "clash": Kind(model("hn-infeasible"), 6),
        "worst of 9": Kind({"objectives": weighted["objectives"], "robustness": "worst_case"}, 6, 9),
        "protocol": Kind(protocol, 3),
        "5 beams": Kind(protocol | {"beam_selection": {"count": 5}}, 6),
        "organs first": Kind(protocol | {"goals": early}, 8),
        "clinic": Kind(clinic, 8),
        "clinic, leaves": Kind(clinic | {"delivery": {"technique": "sliding_window"}}, 12),
        "70 goals": Kind(protocol | {"goals": protocol["goals"] + ladder(3)}, 20),
        "protocol in 3": Kind(protocol, 8, 3),
        "protocol in 9": Kind(protocol, 20, 9),
    }


def more(model: Callable[[str], Json], _: Json) -> dict[str, Kind]:
    protocol = model("hn-protocol")
    rings = {f"Ring{mm}": {"ring": {"structure": "Tumor", "inner_mm": mm, "outer_mm": mm + 10}} for mm in range(1, 101)}
    spared = [{"structure": name, "goal": "Dmean <= 70 Gy", "priority": 4, "optional": True} for name in rings]
    return {
        "protocol": Kind(protocol),
        "level_set": Kind(protocol | {"solver": {"method": "level_set"}}),
        "100 goals": Kind(protocol | {"goals": protocol["goals"] + ladder(2)}),
        "100 structures": Kind(protocol | {"structures": rings, "goals": protocol["goals"] + spared}),
    }


def beams(model: Callable[[str], Json], _: Json) -> dict[str, Kind]:
    protocol = model("hn-protocol")
    return {
        "protocol": Kind(protocol),
        "7 beams": Kind(protocol | {"beam_selection": {"count": 7}}),
        "2 arcs": Kind(protocol | {"delivery": {"technique": "vmat", "arcs": 2, "max_seconds": 150}}),
    }


def particles(model: Callable[[str], Json], _: Json) -> dict[str, Kind]:
    target = {"structure": "OuterTarget"}
    limits = [target | {"function": "lower_tail", "dose": 45}, target | {"function": "upper_tail", "dose": 56}]
    limited, goals = model("tg119-sparing") | {"constraints": limits}, read_json(ROOT / "examples/tg119-goals.json")
    variable = {"rbe": {"model": "mcnamara"}, "fractions": 25}
    return {
        "goals": Kind(goals),
        "goals, variable RBE": Kind(goals | variable),
        "limits in 3": Kind(limited, scenarios=3),
        "limits in 3, variable RBE": Kind(limited | variable, scenarios=3),
    }


def cell(content: object) -> np.ndarray:
    made = np.empty((1, 1), object)
    made[0, 0] = content
    return made


def interfaces(case: Path, model: Json) -> None:
    import isodose

    model, dose, structures = fitted(model, case), sp.load_npz(case / "dose.npz"), read_json(case / "structures.json")
    with tempfile.TemporaryDirectory() as folder, serve() as server:
        Path(folder, "model.json").write_text(json.dumps(model))
        parts = [*case_parts(case), ("model", Path(folder, "model.json"))]
        cells = np.empty((len(structures), 6), object)
        for row, (name, rows) in enumerate(structures.items()):
            entries = [row, name, "OAR", cell(np.array(rows)[:, None] + 1.0), {"Priority": 1.0}, np.empty(0, object)]
            for column, entry in enumerate(entries):
                cells[row, column] = entry
        dij = {"physicalDose": cell(sp.csc_matrix(dose, dtype=float))}
        scipy.io.savemat(f"{folder}/case.mat", {"dij": dij, "cst": cells})
        script = (
            f"addpath('{ROOT}/matlab'); load('{folder}/case.mat'); tic; [~, r] = isodose_fluenceOptimization(dij, cst,"
            f" struct('numOfFractions', 1), 'model', fileread('{folder}/model.json')); disp([toc, r.work.seconds])"
        )

        def timed(call: Callable[[], Json]) -> list[float]:
            started, result = time.perf_counter(), call()
            return [time.perf_counter() - started, result["work"]["seconds"]]

        def in_octave() -> list[float]:
            done = subprocess.run(["octave-cli", "--eval", script], stdout=subprocess.PIPE, check=True)
            return [float(number) for number in done.stdout.split()[-2:]]

        ways: dict[str, Callable[[], list[float]]] = {
            "command": partial(timed, lambda: solve(case, model)),
            "Python": partial(timed, lambda: isodose.solve(dose, structures, model, progress=False).report),
            "curl": partial(timed, lambda: server.result(server.upload("/v1/jobs", parts))),
            "Octave": in_octave,
        }
        for name, way in ways.items():
            whole, solving = np.median([way() for _ in range(3)], axis=0)
            print(
                f"{case.name:10}{name:10}{whole:6.2f} s, of which {whole - solving:.2f} s are not the solve", flush=True
            )


GROUPS = {group.__name__: group for group in (photons, more, beams, particles)}
DEFAULT_CASES = {"beams": ["many-11"], "particles": ["tg119-let"], "interfaces": ["hn-1"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("group", choices=[*GROUPS, "interfaces"])
    parser.add_argument("kinds", nargs="*")
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--unit-from", type=Path, default=BINARY)
    args = parser.parse_args()
    os.environ["ISODOSE_BINARY"] = str(BINARY)
    folders = {folder.name: folder for folder in sorted(args.data.glob("c*/*"))}
    names = args.cases or DEFAULT_CASES.get(args.group) or [name for name in folders if name.startswith("pt_")]

    def model(name: str) -> Json:
        return read_json(args.data / f"models/{name}.json")

    weighted = model("tg119-sparing" if args.group == "particles" else "hn-weighted")
    costs: dict[tuple[str, float | None], list[tuple[float, float]]] = {}
    for case in (folders[name] for name in names):
        if args.group == "interfaces":
            interfaces(case, weighted)
            continue
        plain = [solve(case, weighted, args.unit_from) for _ in range(3)]
        unit = median(result["work"]["seconds"] for result in plain)
        with tempfile.TemporaryDirectory() as scratch:
            for name, kind in GROUPS[args.group](model, plain[0]).items():
                if args.kinds and name not in args.kinds:
                    continue
                folder = with_scenarios(case, Path(scratch, str(kind.scenarios)), kind.scenarios)
                result = solve_after(folder, kind.after, kind.model) if kind.after else solve(folder, kind.model)
                seconds, met = result["work"]["seconds"], [goal["pass"] for goal in result.get("goals", [])]
                costs.setdefault((name, kind.target), []).append((seconds, seconds / unit))
                said = f"{result['outcome']}, {result['stop_reason']}" + f", {sum(met)} of {len(met)} goals" * bool(met)
                print(f"  {case.name:10}{name:26}{seconds:6.2f} s {seconds / unit:6.1f}×  {said}", flush=True)
    for (name, target), runs in costs.items():
        times, units = zip(*runs, strict=True)
        aim = f", target {target}" if target else ""
        print(f"{name:26}median {median(times):5.2f} s and {median(units):4.1f}×, at most {max(units):4.1f}×{aim}")


if __name__ == "__main__":
    main()

"""Plans real patients through the HTTP API and checks every claim with NumPy. Nothing here is timed.

usage: acceptance.py DATA, a folder with cases/, models/ and perhaps samples/ (see docs/performance.md)
"""

import io
import json
import sys
from pathlib import Path

import numpy as np
import scipy.io

from checker import Case, Json, evaluate
from client import ROOT, Server, case_parts, read_json, serve

# From Clarabel, and for tg119 from a dense interior point method, with the limits held exactly.
OPTIMA = {
    ("hn-small", "hn-weighted"): 3945.8055,
    ("hn-small", "hn-lexicographic"): 10.9103,
    ("hn-1", "hn-weighted"): 3153.5247,
    ("hn-1", "hn-lexicographic"): 62.8943,
    ("tg119", "tg119-penalties"): 547.1139,
}
# Where L-BFGS-B converges with the exact gradient.
CARBON_BEST = 54.968
verdicts: list[bool] = []


def check(claim: str, holds: object) -> None:
    verdicts.append(bool(holds))
    print("ok    " if holds else "FAILED", claim, flush=True)


def check_plan(title: str, case: Case, model: Json, result: Json) -> list[float]:
    fluence = np.array(result["fluence"])
    values, violation = evaluate(case, model, fluence)
    agrees = np.allclose(values, [level["objective"] for level in result["levels"]], rtol=1e-9, atol=0)
    is_met = violation <= model.get("dose_tolerance", 0.01) and fluence.min() >= 0
    check(f"{title}: {np.round(values, 4)} as reported, {violation:.4f} Gy past the limits", agrees and is_met)
    return values


def check_optimum(server: Server, data: Path, name: str, model_name: str) -> None:
    model, optimum = read_json(data / f"models/{model_name}.json"), OPTIMA[name, model_name]
    result = server.solve(server.add_case(data / "cases" / name), model)
    values = check_plan(f"{name} {model_name}", Case.load(data / "cases" / name), model, result)
    first = result["levels"][0]
    brackets = first["lower_bound"] <= optimum + 1e-4 and first["best"] <= 1.001 * optimum
    check(f"  {first['lower_bound']:.4f} <= {optimum}, and {first['best']:.4f} within 0.1 %", brackets)
    keeps = all(value <= 1.1 * level["best"] + 1.1e-4 for value, level in zip(values, result["levels"], strict=True))
    check("  optimal, with every level's bound kept", result["outcome"] == "optimal" and keeps)


def check_patient(server: Server, data: Path, name: str) -> None:
    folder, model_file = data / "cases" / name, data / "models/hn-weighted-level-set.json"
    case, job = Case.load(folder), server.upload("/v1/jobs", [*case_parts(folder), ("model", model_file)])
    result = server.result(job)
    value = check_plan(f"{name} level set", case, read_json(model_file), result)[0]
    ceiling = 3420 if name == "hn-1" else 1.1 * OPTIMA[name, "hn-weighted"]
    check(f"  feasible, and at most {ceiling:.0f}", result["outcome"] == "feasible" and value <= ceiling)

    result = server.solve(job["case_id"], read_json(data / "models/hn-infeasible.json"))
    check(f"{name} infeasible: {result.get('conflict')} clash", result["outcome"] == "infeasible")
    check("  the mandible is not among them", 3 not in result["conflict"])

    result = server.solve(job["case_id"], read_json(ROOT / "examples/head-and-neck-goals.json"))
    fluence = np.array(result["fluence"])
    dose, spike = case.dose @ fluence, fluence.max() / fluence[fluence > 1e-3 * fluence.max()].mean()
    check(f"{name} goals: the largest beamlet is {spike:.1f} times the mean open one", spike <= 10)
    check("  priority 1 passes", all(goal["pass"] for goal in result["goals"] if goal["priority"] == 1))
    errors = [
        result["structures"][structure][f"D{volume}"] - np.percentile(dose[rows], 100 - volume)
        for structure, rows in case.structures.items()
        for volume in (2, 5, 50, 95, 98)
    ]
    dvh = json.loads(server.curl(f"/v1/jobs/{result['job']}/dvh"))
    for structure, rows in case.structures.items():
        errors.extend(100 * (dose[rows, None] >= dvh["dose"]).mean(axis=0) - dvh["structures"][structure])
    check(f"  D and V match NumPy to {np.abs(errors).max():.0e}", np.abs(errors).max() <= 1e-9)


def check_samples(server: Server, samples: Path) -> None:
    for path in sorted(samples.glob("matrad/*_testData.mat")):
        job, theirs = server.upload("/v1/jobs", [("dose", path)]), scipy.io.loadmat(path, simplify_cells=True)
        check(f"{path.name} alone gives a plan", server.result(job)["outcome"] == "optimal")
        weights = theirs["resultGUI"].get("w", theirs["resultGUI"].get("wUnsequenced")).astype(float)
        # A start that meets a model with no objective comes back unchanged.
        anything = {"function": "upper_tail", "structure": "Body", "dose": 1e9}
        model = {"constraints": [anything], "start": weights.tolist(), "solver": {"method": "level_set"}}
        ours = np.load(
            io.BytesIO(server.curl(f"/v1/jobs/{server.solve(job['case_id'], model)['job']}/dose?format=npy"))
        )
        error = np.abs(ours - theirs["resultGUI"]["physicalDose"].ravel(order="F")).max()
        check(f"  its weights give its dose to {error:.0e}", error <= 1e-6)

    job = server.upload("/v1/jobs", [("dose", samples / "matrad/tg119_two_grids.mat")])
    result = server.result(job)
    dose = np.array(json.loads(server.curl(f"/v1/jobs/{job['id']}/dose"))["dose"])
    for name, rows in read_json(samples / "matrad/tg119_two_grids.rows.json").items():
        trimmed = result["structures"].get(f"{name} (after overlap)", result["structures"][name])
        pairs = ((result["structures"][name], rows["whole"]), (trimmed, rows["after_overlap"]))
        same = all(
            ours["voxels"] == len(it) and np.isclose(ours["mean"], dose[it].mean(), 1e-12, 0) for ours, it in pairs
        )
        check(f"tg119_two_grids.mat: {name} has the expected rows", same)

    cort = server.upload("/v1/cases", [("case", path) for path in samples.glob("cort/*.mat")])
    check("CORT loads", (cort["voxels"], cort["beamlets"], len(cort["structures"])) == (3047040, 2, 2))
    for name, expected in (("testfile1.mat", {1: 6 * 5, 3: 7 * 8}), ("testfile13.mat", {})):
        flags = (f"-Fdose=@{samples / 'mat73' / name}", '-Fstructures={"A": [0]}')
        case = json.loads(server.curl("/v1/cases", *flags))
        anything = {"function": "upper_tail", "structure": "A", "dose": 1}
        model = {"constraints": [anything], "start": list(range(1, case["beamlets"] + 1))}
        job_id = server.solve(case["id"], model | {"solver": {"method": "level_set"}})["job"]
        found = {row: gy for row, gy in enumerate(json.loads(server.curl(f"/v1/jobs/{job_id}/dose"))["dose"]) if gy}
        check(f"{name} loads as {case['voxels']} x {case['beamlets']}", found == expected)


def check_carbon(server: Server, path: Path) -> None:
    result = server.result(server.upload("/v1/jobs", [("dose", path)]))
    dij, weights = scipy.io.loadmat(path, simplify_cells=True)["dij"], np.array(result["fluence"])
    has_tissue = dij["betax"] > 0
    effect = (dij["alphaDose"] @ weights + (dij["sqrtBetaDose"] @ weights) ** 2)[has_tissue]
    gamma, dose = dij["alphax"][has_tissue] / (2 * dij["betax"][has_tissue]), np.zeros(len(has_tissue))
    dose[has_tissue] = np.sqrt(gamma**2 + effect / dij["betax"][has_tissue]) - gamma
    error = np.abs(np.load(io.BytesIO(server.curl(f"/v1/jobs/{result['job']}/dose?format=npy"))) - dose).max()
    objective = result["levels"][0]["objective"]
    check(f"carbon.mat: {objective:.3f} is within 0.1 % of {CARBON_BEST}", abs(objective / CARBON_BEST - 1) <= 1e-3)
    check(
        f"  it claims no optimum, and NumPy gives its dose to {error:.0e}",
        result["outcome"] == "feasible" and error <= 1e-6,
    )


def main() -> None:
    data = Path(sys.argv[1])
    with serve() as server:
        if (data / "samples").is_dir():
            check_samples(server, data / "samples")
            check_carbon(server, data / "samples/matrad/carbon.mat")
        for name, model_name in OPTIMA:
            check_optimum(server, data, name, model_name)
        for name in ("hn-small", "hn-1"):
            check_patient(server, data, name)
        result = server.solve(server.add_case(data / "cases/tg119"), read_json(ROOT / "examples/tg119-goals.json"))
        check("tg119 meets its three goals", [goal["pass"] for goal in result["goals"]] == [True] * 3)
    print(f"acceptance: {sum(verdicts)} passed, {len(verdicts) - sum(verdicts)} failed")
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()

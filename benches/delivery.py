"""Crosses three kinds of model with both techniques and all four machines, and replays each RT Plan.

usage: delivery.py DATA CASE...

DATA has `models` and `tools/replay.py`. A case's own model.json stands in for the head-and-neck protocol, and terms on
structures that it lacks are left out. It ends with status 1 if any run is at fault.
"""

import itertools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from client import BINARY, Json, read_json

TECHNIQUES = ("sliding_window", "step_and_shoot")
MACHINES = ("generic", "millennium_120", "hd120", "agility")
FRACTIONS, MOST_MU, MOST_OVER_BOUND = 30, 3000, 1.25
ROUNDING = 1e-9


def models_for(data: Path, case: Path) -> dict[str, Json]:
    structures = read_json(case / "structures.json")
    structures = structures.get("structures", structures)
    own = case / "model.json"
    models = {"goals": read_json(own if own.exists() else data / "models/hn-protocol.json")}
    for kind in ("weighted", "lexicographic") if "Tumor" in structures else ():
        model: Json = read_json(data / f"models/hn-{kind}.json") | {"fractions": FRACTIONS}
        for part in ("objectives", "constraints"):
            model[part] = [term for term in model[part] if structures.get(term["structure"])]
        models[kind] = model
    return models


def replayed(data: Path, case: Path, model: Json) -> tuple[Json, Json]:
    """The result, and what an independent reading of its RT Plan finds."""
    with tempfile.TemporaryDirectory() as name:
        asked, plan, result = (Path(name, file) for file in ("model.json", "plan.dcm", "result.json"))
        asked.write_text(json.dumps(model))
        done = subprocess.run([BINARY, "solve", case, asked, "--save", plan], capture_output=True, check=False)
        if done.returncode not in (0, 3):
            sys.exit(done.stderr.decode())
        result.write_bytes(done.stdout)
        command = [sys.executable, str(data / "tools/replay.py"), str(plan), str(case), str(result)]
        return json.loads(done.stdout), json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def broken_limits(delivery: Json, seen: Json) -> list[str]:
    machine = delivery["machine"]
    is_static = delivery["technique"] == "step_and_shoot"
    gap = seen["min_open_gap_mm" if is_static else "min_moving_gap_mm"]
    checks = {
        "fluence": seen["difference"] < 1e-6,
        "crossed leaves": not seen["leaves_cross"],
        "span": seen["max_bank_span_mm"] <= machine["span_mm"] + ROUNDING,
        "gap": gap is None or gap >= machine["min_gap_mm"] - ROUNDING,
        "control points": seen["max_control_points"] <= machine["max_control_points"],
    }
    if is_static:
        checks["least MU"] = seen["min_segment_mu"] >= machine["min_segment_mu"]
    elif arcs := delivery.get("arcs"):
        rates = (machine["min_mu_per_degree"], seen["min_mu_per_degree"], seen["max_mu_per_degree"])
        checks["MU per degree"] = rates[0] <= rates[1] and rates[2] <= machine["max_mu_per_degree"]
        checks["seconds"] = abs(seen["seconds"] - delivery["seconds"]) < 1e-4
        for name in ("modulation_complexity_score", "edge_metric_per_mm"):
            checks[name] = abs(sum(arc[name] * arc["mu"] for arc in arcs) / delivery["mu"] - seen[name]) < 1e-6
    else:
        fastest = 60 * machine["leaf_speed_mm_per_s"] / machine["mu_per_minute"]
        checks["leaf speed"] = seen["max_travel_mm_per_mu"] <= fastest
    return [name for name, holds in checks.items() if not holds]


def main(data: Path, *cases: Path) -> None:
    is_at_fault = False
    for case in cases:
        runs = itertools.product(models_for(data, case).items(), TECHNIQUES, MACHINES)
        for (kind, model), technique, machine in runs:
            result, seen = replayed(data, case, model | {"delivery": {"technique": technique, "machine": machine}})
            delivery, is_unresolved = result["delivery"], result["outcome"] == "unresolved"
            faults, ratio = broken_limits(delivery, seen), delivery.get("objective_over_bound")
            if is_unresolved and "cause" not in delivery:
                faults.append("no cause")
            is_dear = kind == "weighted" and (is_unresolved or ratio > MOST_OVER_BOUND or seen["mu"] > MOST_MU)
            if is_dear and machine == "generic":
                faults.append("too dear")
            lost = sum(goal.get("broken_by") == "delivery" for goal in result["goals"])
            figures = [f"{seen['mu']:.0f} MU", f"{lost} goals lost" if kind == "goals" else f"{ratio or 0:.3f} × bound"]
            print(
                case.name,
                kind,
                technique,
                machine,
                result["outcome"],
                delivery.get("cause", ""),
                *figures,
                *faults,
                flush=True,
            )
            is_at_fault |= bool(faults)
    sys.exit(is_at_fault)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

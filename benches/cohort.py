"""Plans a cohort from one protocol of goals: as an ideal fluence, by sliding window, and by step and shoot.

usage: cohort.py PATIENTS MODELS OUT

PATIENTS has a folder for each case, and MODELS has hn-protocol.json and hn-weighted.json. Each result and RT Plan is
kept in OUT.
"""

import json
import subprocess
import sys
from pathlib import Path
from statistics import mean, median

from client import BINARY, Json, read_json

FRACTIONS = 35
TECHNIQUES = ("sliding_window", "step_and_shoot")


def solve(case: Path, model: Json, stem: Path) -> Json:
    model_file = stem.with_suffix(".model.json")
    model_file.write_text(json.dumps(model))
    save = ["--save", f"{stem}-plan.dcm"] if "delivery" in model else []
    done = subprocess.run([BINARY, "solve", case, model_file, *save], capture_output=True, check=False)
    if not done.stdout:
        sys.exit(done.stderr.decode())
    stem.with_suffix(".json").write_bytes(done.stdout)
    return json.loads(done.stdout)


def seconds(results: list[Json]) -> float:
    return sum(result["work"]["seconds"] for result in results)


def describe(name: str, results: list[Json], yardsticks: list[Json]) -> None:
    goals = [goal for result in results for goal in result["goals"]]
    missed = [goal for goal in goals if not goal["pass"]]
    ratios = [a["work"]["seconds"] / b["work"]["seconds"] for a, b in zip(results, yardsticks, strict=True)]
    figures = {
        "goals met": f"{len(goals) - len(missed)} of {len(goals)}",
        "missed at priority 1 or 2": sum(goal["priority"] <= 2 for goal in missed),
        "proven out of reach": sum(bool(goal.get("out_of_reach")) for goal in missed),
        "hottest": round(max(each["max"] for result in results for each in result["structures"].values()), 1),
        "coldest in PTV70": round(min(result["structures"]["PTV70"]["min"] for result in results), 1),
        "time ratios": [round(ratio, 1) for ratio in ratios],
        "ratio of the sums": round(seconds(results) / seconds(yardsticks), 2),
        "mean conformity": round(mean(result["quality"]["conformity"] for result in results), 2),
        "cold spots from delivery": sum(
            "kept until delivery" in each for result in results for each in result["warnings"]
        ),
        "worst seconds": round(max(result["work"]["seconds"] for result in results), 1),
        "median ratio": round(median(ratios), 1),
        "median seconds": round(median(result["work"]["seconds"] for result in results), 1),
    }
    if name in TECHNIQUES:
        figures["median MU"] = round(median(result["delivery"]["mu"] for result in results))
    print(name, figures, flush=True)


def main(patients: Path, models: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    protocol = read_json(models / "hn-protocol.json") | {"fractions": FRACTIONS}
    kinds = {"weighted": read_json(models / "hn-weighted.json"), "ideal": protocol}
    kinds |= {technique: protocol | {"delivery": {"technique": technique}} for technique in TECHNIQUES}
    results: dict[str, list[Json]] = {name: [] for name in kinds}
    # A patient's runs follow one another, so that the host's moods cancel in the ratios.
    for case in sorted(patients.iterdir()):
        for name, model in kinds.items():
            results[name].append(solve(case, model, out / f"{case.name}-{name}"))
    describe("ideal", results["ideal"], results["weighted"])
    for technique in TECHNIQUES:
        describe(technique, results[technique], results["ideal"])


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

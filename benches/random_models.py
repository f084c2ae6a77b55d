"""Plans seeded random models of one to three levels on a head-and-neck case, and counts the proofs and remedies.

usage: random_models.py CASE FIRST:END [FOLDER], where FOLDER gets each model as SEED.json
"""

import json
import os
import random
import re
import statistics
import sys
from collections import Counter
from pathlib import Path

from checker import Json
from client import read_json, serve

TARGETS = {"PTV70": 70, "PTV63": 63, "PTV56": 56}


def coverage(dice: random.Random, target: str) -> Json:
    dose = TARGETS[target]
    choices: list[Json] = [
        {"function": "conformity", "dose": dose, "power": dice.choice([1, 2, 2, 2])},
        {"function": "lower_tail", "dose": dose, "power": dice.choice([1, 2, 2, 3])},
        {"function": "mean_conformity", "dose": dose},
        {"function": "ltcp", "dose": dose, "alpha": dice.choice([0.25, 0.75])},
    ]
    return dice.choice(choices) | {"structure": target}


def sparing(dice: random.Random, organ: str) -> Json:
    choices: list[Json] = [
        {"function": "eud_power", "power": dice.choice([1.5, 2, 2, 4])},
        {"function": "upper_tail", "dose": dice.choice([10, 30, 50]), "power": dice.choice([1, 2, 2])},
        {"function": "mean_upper_tail", "dose": dice.choice([10, 26])},
        {"function": "mean_dose"},
        {"function": "max_dose"},
        {"function": "geud", "power": dice.choice([2, 8, 20])},
        {"function": "geud_squared", "power": 3.5},
        {"function": "hot_tail_mean", "volume": dice.choice([5, 30])},
    ]
    return dice.choice(choices) | {"structure": organ}


def random_model(seed: int, structures: list[str]) -> Json:
    dice = random.Random(seed)
    targets = [name for name in structures if name in TARGETS]
    organs = [name for name in structures if name not in (*TARGETS, "Tumor", "Body")]
    levels = dice.randint(1, 3)
    terms = [coverage(dice, name) | {"priority": 1} for name in dice.sample(targets, dice.randint(1, len(targets)))]
    for organ in dice.sample(organs, dice.randint(1, 5)):
        terms.append(sparing(dice, organ) | {"priority": dice.randint(1, levels)})
    if dice.random() < 0.3:
        terms.append({"function": dice.choice(["smoothness", "total_variation"]), "priority": levels})
    limits: list[Json] = [
        {"function": "lower_tail", "structure": "PTV70", "dose": 60},
        {"function": "upper_tail", "structure": "Tumor", "dose": 80.5},
        {"function": "max_dose", "structure": "SpinalCord", "at_most": 45},
        {"function": "mean_dose", "structure": "Mandible", "at_most": 60},
    ]
    return {
        "objectives": [term | {"weight": dice.choice([0.1, 1, 1, 10])} for term in terms],
        "constraints": [limit for limit in limits if dice.random() < 0.4],
    }


def main() -> None:
    folder, (first, end) = Path(sys.argv[1]), map(int, sys.argv[2].split(":"))
    structures = [name for name, rows in read_json(folder / "structures.json").items() if rows]
    outcomes: Counter[str] = Counter()
    iterations, seconds = [], 0.0
    os.environ["ISODOSE_LOG"] = "info,isodose::solver=debug"
    with serve() as server:
        case = server.add_case(folder)
        for seed in range(first, end):
            model = random_model(seed, structures)
            if len(sys.argv) > 3:
                Path(sys.argv[3], f"{seed}.json").write_text(json.dumps(model))
            result = server.solve(case, model)
            by_level = [level["work"]["iterations"] for level in result["levels"]]
            outcomes[result["outcome"]] += 1
            iterations += by_level
            seconds += result["work"]["seconds"]
            if result["outcome"] not in ("optimal", "infeasible") or max(by_level) > 60:
                print(f"seed {seed}: {result['outcome']}, {result['stop_reason']}, iterations {by_level}", flush=True)
        print("remedies:", dict(Counter(re.findall(r'remedy="?(\w+)', server.log.read_text()))))
    middle, mean = statistics.median(iterations), statistics.mean(iterations)
    print(f"{dict(outcomes)} in {seconds:.1f} s; a level's iterations: median {middle:.0f}, mean {mean:.1f}")


if __name__ == "__main__":
    main()

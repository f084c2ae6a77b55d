"""Plans arcs from each case's goals, replays them from DICOM, and judges them beside descent.py's.

usage: arcs.py DATA CASE...

DATA has `tools`. Each case has beams all around, and its own model.json.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from client import Json, read_json
from delivery import broken_limits, replayed

PLANS = ((2, 150), (1, 90))


def tool(data: Path, name: str, *arguments: Path | str) -> Json:
    command = [sys.executable, data / "tools" / name, *arguments]
    return json.loads(subprocess.run([str(part) for part in command], stdout=subprocess.PIPE, check=True).stdout)


def main(data: Path, *cases: Path) -> None:
    for case in cases:
        model, baseline = (
            read_json(case / "model.json"),
            tool(data, "descent.py", case, case / "model.json", "--arcs", "2"),
        )
        print(case.name, "descent.py", baseline, flush=True)
        for arcs, seconds in PLANS:
            delivery = {"technique": "vmat", "arcs": arcs, "max_seconds": seconds}
            result, seen = replayed(data, case, model | {"delivery": delivery})
            with tempfile.NamedTemporaryFile("w") as file:
                json.dump(result, file)
                file.flush()
                figures = tool(data, "quality.py", case, file.name)
            figures |= {
                "met by the ideal": sum(goal["pass"] for goal in result["delivery"]["ideal"]["goals"]),
                "mu": round(seen["mu"]),
                "delivery seconds": round(seen["seconds"], 1),
                "seconds": round(result["work"]["seconds"], 1),
                "speed over descent.py": round(baseline["seconds"] / result["work"]["seconds"], 1),
                "broken": broken_limits(result["delivery"], seen) + ["time"] * (seen["seconds"] > seconds),
            }
            print(case.name, f"{arcs} in {seconds} s", figures, flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

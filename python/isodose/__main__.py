"""`python -m isodose plan-dicom`"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from ._errors import Error, InputError
from ._files import read_model
from .pyradplan import plan_dicom
from .pyradplan._beams import RADIATIONS

EXIT_CODES = (
    "Exits with 0 if the plan meets the constraints, 1 on a failure, 2 on bad input, and 3 if there is no such plan."
)


def angles(text: str) -> int | list[list[float]]:
    if text.isdigit():
        return int(text)
    return [
        [float(angle) for angle in (beam if ":" in beam else f"{beam}:0").split(":")]
        for beam in text.split(",")
        if beam
    ]


def arcs(text: str) -> int | list[dict[str, float]]:
    if text.isdigit():
        return int(text)
    return [dict(zip(("from", "to"), map(float, arc.split(":")), strict=True)) for arc in text.split(",")]


def prescription(text: str) -> tuple[str, float]:
    name, dose = text.rsplit("=", 1)
    return name, float(dose)


def alias(text: str) -> tuple[str, str]:
    name, contour = text.split("=", 1)
    return name, contour


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="python -m isodose", description="Research software, not a medical device.")
    about = "Plan a patient from DICOM. The beam model is generic, and the dose is not clinical."
    command = top.add_subparsers(required=True).add_parser(
        "plan-dicom", help=about, description=about, epilog=EXIT_CODES
    )
    add = command.add_argument
    add("folder", type=Path, help="one CT series and its RT Structure Set")
    add("model", type=Path, nargs="?", help="a model as .json, or a sheet of goals")
    add("--goals", type=Path, metavar="FILE", help="a sheet of goals to add to the model")
    add("--prescription", type=prescription, action="append", default=[], metavar="TARGET=GY", help="may be repeated")
    add("--fractions", type=int, help="an RT Plan needs it")
    add("--alias", type=alias, action="append", default=[], metavar="NAME=CONTOUR", help="may be repeated")
    add("--beams", type=angles, help="a count, or angles such as 0,120,240; 90:270 is a gantry and a couch angle")
    add("--arcs", type=arcs, help="a count of full arcs, or arcs such as 300:150,150:300")
    add("--machine", help="such as millennium_120 (default: generic)")
    add("--radiation", choices=RADIATIONS, default="photons")
    add("--beamlet-mm", type=float, metavar="MM", help="default: 5, or 10 for arcs")
    add("--grid-mm", type=float, default=5, metavar="MM", help="default: 5")
    add("--keep", type=Path, metavar="DIR", help="keep the case there, so that a second plan computes no dose")
    add("--out", type=Path, default=Path("plan"), metavar="DIR", help="for the plan's files (default: plan)")
    add("--threads", type=int)
    return top


def model_and_goals(given: argparse.Namespace) -> tuple[dict[str, Any], Path | None]:
    is_sheet = given.model is not None and given.model.suffix.lower() != ".json" and given.goals is None
    model = read_model(None if is_sheet else given.model)
    if len(dict(given.prescription)) < len(given.prescription):
        raise InputError("invalid_value", "--prescription names a target twice")
    if given.prescription:
        model["prescription"] = dict(given.prescription)
    if given.fractions is not None:
        model["fractions"] = given.fractions
    for name, contour in given.alias:
        model.setdefault("aliases", {}).setdefault(name, []).append(contour)
    if given.machine:
        technique = "sliding_window" if given.arcs is None else "vmat"
        model["delivery"] = {"technique": technique} | (model.get("delivery") or {}) | {"machine": given.machine}
    return model, given.model if is_sheet else given.goals


def run(given: argparse.Namespace) -> int:
    model, goals = model_and_goals(given)
    given.out.mkdir(parents=True, exist_ok=True)
    options = ("beams", "arcs", "radiation", "beamlet_mm", "grid_mm", "keep", "threads")
    result = plan_dicom(given.folder, model, goals=goals, **{name: getattr(given, name) for name in options})
    print(result)
    (given.out / "result.json").write_text(json.dumps(result.report))
    # An earlier run's DICOM must not be left beside this result.
    for name in ("plan.dcm", "dose.dcm"):
        (given.out / name).unlink(missing_ok=True)
    is_usable = result.outcome in ("optimal", "feasible")
    dicom = ["dose.dcm"] + ["plan.dcm"] * ("delivery" in result.report)
    names = ["dvh.csv", "dvh.svg", "goals.csv", *(dicom if is_usable else [])]
    result.save(*(given.out / name for name in names))
    print(f"wrote {', '.join(names)} and result.json into {given.out}")
    return 0 if is_usable else 3


def main() -> int:
    try:
        return run(parser().parse_args())
    except (Error, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())

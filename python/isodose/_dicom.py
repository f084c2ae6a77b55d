"""From a CT and its contours to a plan."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ._errors import InputError
from ._files import AnyPath, Json, Model, read_model
from ._local import plan_with
from ._progress import Progress
from ._result import Result

Angles = int | Sequence[float | Sequence[float]]
AXES = ("gantry_degrees", "couch_degrees", "collimator_degrees")


def beam_angles(beams: Angles) -> dict[str, Any]:
    if isinstance(beams, Integral):
        return dict.fromkeys(AXES) | {"count": beams}
    try:
        listed = [np.atleast_1d(np.asarray(beam, dtype=float)) for beam in beams]  # type: ignore[union-attr]
        most = max(map(len, listed), default=1)
        table = np.array([np.pad(beam, (0, most - len(beam))) for beam in listed]).reshape(len(listed), most)
        return {"count": None} | dict(zip(AXES[:most], table.T, strict=True))
    except (TypeError, ValueError):
        detail = (
            "`beams` is a count, a list of gantry angles, or a list of (gantry, couch) or (gantry, couch, collimator)"
        )
        raise InputError("invalid_value", detail, "/beams") from None


def with_fields(model: dict[str, Any], name: str, fields: Json) -> None:
    own = model.get(name) or {}
    if not isinstance(own, Mapping):
        raise InputError("invalid_value", f"`{name}` must be a dict", f"/model/{name}")
    model[name] = {**own, **fields}


def plan_dicom(
    folder: AnyPath,
    model: Model | None = None,
    *,
    goals: AnyPath | None = None,
    beams: Angles | None = None,
    arcs: int | Sequence[Json] | None = None,
    radiation: str | None = None,
    beam_data: AnyPath | None = None,
    beamlet_mm: float | None = None,
    grid_mm: float | None = None,
    setup_error_mm: float | None = None,
    range_error_percent: float | None = None,
    keep: AnyPath | None = None,
    progress: Progress = True,
    threads: int | None = None,
) -> Result:
    """Plans a patient from DICOM. The dose is from a pencil beam, and is not clinical.

    folder: a CT and its RT Structure Set, in a folder or a zip file.
    model: as for `isodose.solve`. The beams are aimed at all that it prescribes or asks a dose for. Without
        `delivery`, photons get a sliding window and particles spot scanning; `"delivery": None` gives the ideal
        fluence. Without `rbe`, protons have an RBE of 1.1.
    goals: a sheet of goals to add to the model.
    beams: a count of evenly spaced beams, or their gantry angles, or (gantry, couch) or (gantry, couch, collimator).
        Default 7; 3 for particles.
    arcs: a count of full arcs, or a list such as [{"from": 300, "to": 150}].
    radiation: photons, protons, helium or carbon. Default photons.
    beam_data: a matRad machine file, in place of the generic machine.
    beamlet_mm: the width of a beamlet, or the distance between spots. Default 5; 10 for arcs.
    grid_mm: the side of the matrix's voxels. By default it follows from the smallest target.
    setup_error_mm, range_error_percent: plan robustly against these errors.
    keep: a folder to keep the matrix in, as an ordinary case.
    progress: whether to show a bar, or a function that gets each event. Its `stage` is read, beams, dose or plan.
    """
    spec = read_model(model)
    stated = {
        "radiation": radiation,
        "beamlet_mm": beamlet_mm,
        "grid_mm": grid_mm,
        "setup_error_mm": setup_error_mm,
        "range_error_percent": range_error_percent,
    }
    stated = {name: value for name, value in stated.items() if value is not None}
    with_fields(spec, "beams", stated | ({} if beams is None else beam_angles(beams)))
    if arcs is not None:
        with_fields(spec, "delivery", {"arcs": arcs})
        if (technique := spec["delivery"].setdefault("technique", "vmat")) != "vmat":
            detail = f"`arcs` were asked for, but the model's technique is `{technique}`"
            raise InputError("invalid_value", detail, "/arcs")
    files = {"--goals": goals, "--beam-data": beam_data, "--keep": keep}
    flags = [f"{flag}={Path(path).absolute()}" for flag, path in files.items() if path is not None]
    return plan_with(["plan-dicom", Path(folder).absolute()], spec, flags, "--keep-plan", progress, threads)

"""Which contours the beams must cover. A trial with a made-up matrix has isodose itself match the model's names to the
contours and read its goals, so that a mistake in them shows before any dose is computed."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import COMPANIONS, AnyPath, Json, Structures, write_case
from .._local import solve_files
from ._anatomy import Anatomy, Mask
from ._beams import of_radiation
from ._folder import DETAILS

# The fields of a model that cannot be tried without the real matrix.
UNTRIED = {"variables", "start", "normalize", "pareto", "beam_selection", "delivery"}
# The functions of the fluence alone, which need the real beamlets.
OF_FLUENCE = ("linear", "smoothness", "total_variation", "beam_on_time")


def trial_term(term: object) -> object:
    if not isinstance(term, Mapping):
        return term
    if term.get("function") in OF_FLUENCE:
        return {"function": "linear", "coefficients": [1], "priority": term.get("priority")}
    return term


def trial_model(model: Json) -> dict[str, Any]:
    """It is checked in full, and stopped before its first step."""
    tried = {field: value for field, value in model.items() if field not in UNTRIED}
    for kind in ("objectives", "constraints"):
        if isinstance(model.get(kind), list | tuple):
            tried[kind] = [trial_term(term) for term in model[kind]]
    solver = model.get("solver") or {}
    if isinstance(solver, Mapping):
        tried["solver"] = {**solver, "superiorization": None, "time_limit": 1e-9}
    return tried


def try_model(
    model: dict[str, Any], goals: AnyPath | None, structures: Structures, grid: Json, radiation: str
) -> tuple[Json, list[Json]]:
    """The trial's report, and a note for each detail of the patient that is not valid, and is taken out of `model`."""
    column = np.ones((len(grid["voxel_of_row"]), 1), np.float32)
    notes: list[Json] = []
    names = {"photons": (), "carbon": COMPANIONS}.get(radiation, ("let_dose",))
    tissue = {"alpha_x": 0.1, "beta_x": 0.05} if radiation == "carbon" else {}
    geometry = {"grid": grid} | of_radiation(radiation) | tissue
    with TemporaryDirectory() as folder:
        write_case(Path(folder), column, structures, geometry, (), dict.fromkeys(names, column))
        while True:
            try:
                return solve_files(folder, trial_model(model), goals=goals, progress=False).report, notes
            except InputError as error:
                field = error.pointer.removeprefix("/model/patient/")
                if field not in DETAILS or model["patient"].pop(field, None) is None:
                    raise
                notes.append({"code": "patient_detail_left_out", "field": f"patient.{field}", "detail": error.detail})


def cover(name: str, derived: Json, anatomy: Anatomy) -> Mask:
    """A structure of the patient's or of the model's, or more than it."""
    import scipy.ndimage

    if name not in derived:
        return anatomy.mask(name)
    [(kind, operands)] = derived[name].items()
    if kind in ("margin", "ring"):
        mask, mm = cover(operands["structure"], derived, anatomy), operands.get("mm", operands.get("outer_mm"))
        return mask if mm <= 0 else np.asarray(scipy.ndimage.distance_transform_edt(~mask, anatomy.spacing_mm) <= mm)
    masks = [cover(operand, derived, anatomy) for operand in (operands[:1] if kind == "difference" else operands)]
    return np.asarray(np.all(masks, axis=0) if kind == "intersection" else np.any(masks, axis=0))


def target_of(report: Json, anatomy: Anatomy) -> Mask:
    """All that is prescribed a dose, or that a goal or a term asks one for."""
    target = anatomy.mask()
    for name in report.get("targets", []):
        target |= cover(name, report["model"].get("structures", {}), anatomy)
    if not target.any():
        detail = 'there is no target to aim the beams at; name each in the prescription, as in {"PTV": 60}'
        raise InputError(
            "missing_field", f"{detail}. The structures are {', '.join(anatomy.voxels)}", "/model/prescription"
        )
    return target

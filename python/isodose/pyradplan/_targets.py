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
from ._folder import DETAILS

# The fields of a model that cannot be tried without the real matrix.
UNTRIED = {"objectives", "constraints", "goals_first", "solver", "variables", "start", "normalize", "pareto"}
UNTRIED |= {"beam_selection", "delivery"}


def trial_model(model: Json) -> dict[str, Any]:
    """Its terms keep only their structures."""
    terms = [
        term for kind in ("objectives", "constraints") for term in model.get(kind) or [] if isinstance(term, Mapping)
    ]
    named = [{"function": "mean_dose", "structure": term["structure"]} for term in terms if term.get("structure")]
    tried = {field: value for field, value in model.items() if field not in UNTRIED}
    return tried | {"objectives": [*named, {"function": "linear", "coefficients": [1]}]}


def try_model(
    model: dict[str, Any], goals: AnyPath | None, structures: Structures, grid: Json, radiation: str
) -> tuple[Json, list[str]]:
    """The trial's report, and a note for each detail of the patient that is not valid, and is taken out of `model`."""
    column = np.ones((len(grid["voxel_of_row"]), 1), np.float32)
    notes: list[str] = []
    names = {"photons": (), "carbon": COMPANIONS}.get(radiation, ("let_dose",))
    tissue = {"alpha_x": 0.1, "beta_x": 0.05} if radiation == "carbon" else {}
    with TemporaryDirectory() as folder:
        write_case(Path(folder), column, structures, {"grid": grid} | tissue, (), dict.fromkeys(names, column))
        while True:
            try:
                return solve_files(folder, trial_model(model), goals=goals, progress=False).report, notes
            except InputError as error:
                field = error.pointer.removeprefix("/model/patient/")
                if error.pointer.startswith("/model/objectives/"):
                    raise InputError(error.code, error.detail, "/model") from None
                if field not in DETAILS or model["patient"].pop(field, None) is None:
                    raise
                notes.append(f"the DICOM files leave out `patient.{field}`: {error.detail}")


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
    """The prescribed structures or, with one prescription for all, those that a goal asks a least dose for."""
    model = report["model"]
    prescription = model.get("prescription")
    covered = [goal["structure"] for goal in report["goals"] if goal["is_at_least"]]
    target = anatomy.mask()
    for name in prescription if isinstance(prescription, Mapping) else dict.fromkeys(covered):
        target |= cover(name, model.get("structures", {}), anatomy)
    if not target.any():
        detail = 'there is no target to aim the beams at; name each in the prescription, as in {"PTV": 60}'
        raise InputError(
            "missing_field", f"{detail}. The structures are {', '.join(anatomy.voxels)}", "/model/prescription"
        )
    return target

"""From a CT and its contours to a plan."""

import hashlib
import importlib.util
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from .._errors import Error, InputError
from .._files import COMPANIONS, AnyPath, Json, Model, read_model, to_json, write_case
from .._local import check_threads, solve_files
from .._progress import Progress, observer_for
from .._result import Result
from ._anatomy import DoseGrid, read_anatomy
from ._beams import Angles, choose_beams, influence, of_radiation, require_length
from ._folder import IDENTITY, find_study
from ._targets import target_of, try_model

STAGES = {"read": "reading the CT and contours", "beams": "placing the beams", "dose": "computing the dose"}
# In a kept case, what its matrix was computed from.
SOURCE = "isodose-source.txt"


@contextmanager
def quiet_pyradplan() -> Iterator[None]:
    """Without its own progress bars, its remarks on defaults, and NumPy's on rays that miss the CT."""
    if not importlib.util.find_spec("pyRadPlan"):
        raise Error("internal", 'planning from DICOM needs pyRadPlan; install isodose with its extra, "isodose[dicom]"')
    from pyRadPlan.core import ProgressReporter

    before, ProgressReporter.console_progress = ProgressReporter.console_progress, False
    log = logging.getLogger("pyRadPlan")
    level = log.level
    log.setLevel(level or logging.ERROR)
    try:
        with np.errstate(invalid="ignore"):
            yield
    finally:
        ProgressReporter.console_progress = before
        log.setLevel(level)


@contextmanager
def case_folder(keep: AnyPath | None) -> Iterator[Path]:
    if keep is None:
        with TemporaryDirectory() as name:
            yield Path(name)
        return
    folder = Path(keep)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError("invalid_file", f"cannot keep the case in {folder}: {error.strerror}", "/keep") from None
    if any(folder.iterdir()) and not (folder / SOURCE).exists():
        raise InputError("invalid_file", f"{folder} holds other files; keep the case in a new folder", "/keep")
    yield folder


def renew(folder: Path, source: str, write: Callable[[], None]) -> None:
    """Writes the case unless the folder has it. One that was cut off, or is of another source, is replaced."""
    mark = folder / SOURCE
    if mark.exists() and mark.read_text() == source:
        return
    mark.write_text("")
    for name in COMPANIONS:
        (folder / f"{name}-0.np").unlink(missing_ok=True)
    write()
    mark.write_text(source)


def with_delivery(model: dict[str, Any], arcs: object, radiation: str) -> dict[str, Any]:
    delivery = model.get("delivery")
    if arcs is not None:
        own = dict(delivery) if isinstance(delivery, Mapping) else {}
        if own.get("technique", "vmat") != "vmat":
            raise InputError(
                "invalid_value", f"`arcs` were asked for, but the model's technique is `{own['technique']}`", "/arcs"
            )
        return model | {"delivery": own | {"technique": "vmat", "arcs": arcs}}
    if "delivery" in model or model.get("pareto") or model.get("normalize"):
        return model
    return model | {"delivery": {"technique": "sliding_window" if radiation == "photons" else "spot_scanning"}}


def with_patient(model: dict[str, Any], of_files: dict[str, str]) -> dict[str, Any]:
    given = model.get("patient") or {}
    if not isinstance(given, Mapping):
        raise InputError("invalid_value", "`patient` must be a dict", "/model/patient")
    for field in (*IDENTITY, "structure_set_uid"):
        if field in of_files and given.get(field) not in (None, of_files[field]):
            detail = f"the model's `patient.{field}` is not that of the DICOM files; leave it out"
            raise InputError("invalid_value", detail, f"/model/patient/{field}")
    return model | {"patient": of_files | {field: value for field, value in given.items() if value is not None}}


def plan_dicom(
    folder: AnyPath,
    model: Model | None = None,
    *,
    goals: AnyPath | None = None,
    beams: Angles | None = None,
    arcs: int | Sequence[Json] | None = None,
    radiation: str = "photons",
    beamlet_mm: float | None = None,
    grid_mm: float = 5,
    keep: AnyPath | None = None,
    progress: Progress = True,
    threads: int | None = None,
) -> Result:
    """Plans a patient from DICOM. pyRadPlan computes the dose with a generic beam model, so it is not clinical.

    folder: one CT series and one RT Structure Set, head first supine.
    model: as for `isodose.solve`. The beams are aimed at all that it prescribes or asks a dose for. Without
        `delivery`, photons get a sliding window and particles spot scanning; `"delivery": None` gives the ideal
        fluence. Without `rbe`, protons have an RBE of 1.1.
    goals: a sheet of goals to add to the model.
    beams: a count of evenly spaced beams, or their gantry angles, or (gantry, couch) pairs. Default 7; 3 for particles.
    arcs: a count of full arcs, or a list such as [{"from": 300, "to": 150}]. A beam is computed every 4° along them.
    radiation: photons, protons, helium or carbon.
    beamlet_mm: the width of a beamlet, or the distance between spots. Default 5; 10 for arcs.
    grid_mm: the dose grid's spacing, which is rounded to a whole number of the CT's voxels.
    keep: a folder for the case. A later call with the same files, targets, beams and grid computes no dose.
    progress: whether to show a bar, or a function that gets each event. Its `stage` is read, beams, dose or plan.
    """
    started, spec = time.monotonic(), with_delivery(read_model(model), arcs, radiation)
    chosen, grid_mm = (
        choose_beams(beams, spec.get("delivery"), radiation, beamlet_mm),
        require_length("grid_mm", grid_mm),
    )
    check_threads(threads)
    with observer_for(progress) as show, quiet_pyradplan():

        def observe(stage: str, done: float) -> None:
            show({"stage": stage, "done": done, "working_on": STAGES[stage], "seconds": time.monotonic() - started})

        def observe_plan(event: Json) -> None:
            show({**event, "stage": "plan", "seconds": time.monotonic() - started})

        observe("read", 0)
        study = find_study(Path(folder))
        spec, anatomy = with_patient(spec, study.patient()), read_anatomy(study)
        grid = DoseGrid(anatomy, grid_mm)
        structures, of_grid = grid.structures()
        report, of_patient = try_model(spec, goals, structures, grid.geometry(), radiation)
        target = target_of(report, anatomy)
        source = [study.checksum(), asdict(chosen), grid.geometry(), of_radiation(radiation)]
        recipe = to_json(source, "") + np.packbits(target).tobytes()
        observe("read", 1)

        with case_folder(keep) as case:

            def write() -> None:
                dose, geometry, matrices = influence(grid, target, chosen, observe)
                write_case(case, dose, structures, geometry, (), matrices)

            renew(case, hashlib.sha256(recipe).hexdigest(), write)
            generic = [{"code": "generic_beam_model"}] + [{"code": "generic_tissue"}] * (radiation == "carbon")
            notes = [*generic, *anatomy.notes, *of_grid, *of_patient, *spec.get("notes", [])]
            return solve_files(case, spec | {"notes": notes}, goals=goals, progress=observe_plan, threads=threads)

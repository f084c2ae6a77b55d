"""The beams that were asked for, and their matrix from pyRadPlan's pencil-beam engines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from .._errors import Error, InputError
from ._anatomy import DoseGrid, Mask
from ._case import beamlets_of, matrices, tissues_of

# A count of evenly spaced beams, or each one's gantry angle, or each one's gantry and couch angles.
Angles: TypeAlias = int | Sequence[float] | Sequence[Sequence[float]]
RADIATIONS = ("photons", "protons", "helium", "carbon")
PROTON_RBE = 1.1
PHOTON_BEAMS, PARTICLE_BEAMS, MOST_BEAMS = 7, 3, 360
# The widest step at which the beams stand for an arc; see docs/arcs.md.
ARC_STEP_DEGREES = 4
# An arc has over ten times as many beams, so its beamlets are wider to keep the matrix in memory.
BEAMLET_MM, ARC_BEAMLET_MM = 5.0, 10.0


@dataclass
class Beams:
    angles: list[list[float]]
    """Each one's gantry and couch angles."""
    radiation: str
    beamlet_mm: float


def of_radiation(radiation: str) -> dict[str, Any]:
    """For the geometry. The RBE stands there, and not in the model, so that a kept case has it too."""
    return {"radiation": radiation} | ({"constant_rbe": PROTON_RBE} if radiation == "protons" else {})


def require_length(name: str, mm: object) -> float:
    if not isinstance(mm, Real) or not 1 <= float(mm) <= 50:
        raise InputError("invalid_value", f"`{name}` is {mm!r}, but must be from 1 to 50", f"/{name}")
    return float(mm)


def along_arcs(arcs: object) -> list[int]:
    """The gantry never passes 180°, so an arc is an interval of the angles from −180° to 180°."""
    lattice = np.arange(-180, 180, ARC_STEP_DEGREES)
    is_used = np.full(len(lattice), not isinstance(arcs, Sequence | np.ndarray))
    for arc in arcs if isinstance(arcs, Sequence | np.ndarray) else []:
        if not isinstance(arc, Mapping) or not all(isinstance(arc.get(end), Real) for end in ("from", "to")):
            raise InputError("invalid_value", "an arc has the gantry angles `from` and `to`", "/model/delivery/arcs")
        start, end = ((arc[name] + 180) % 360 - 180 for name in ("from", "to"))
        is_clockwise = str(arc.get("direction")).lower() in ("cw", "clockwise")
        start, end = 180 if start == -180 and not is_clockwise else start, 180 if end == -180 and is_clockwise else end
        middle, reach = (start + end) / 2, (abs(end - start) + ARC_STEP_DEGREES) / 2
        is_used |= np.abs((lattice - middle + 180) % 360 - 180) <= reach
    return sorted(lattice[is_used] % 360)


def choose_beams(given: Angles | None, delivery: object, radiation: str, beamlet_mm: float | None) -> Beams:
    if radiation not in RADIATIONS:
        raise InputError("invalid_value", f"`radiation` is none of {', '.join(RADIATIONS)}", "/radiation")
    spec = delivery if isinstance(delivery, Mapping) else {}
    has_arcs = spec.get("technique") == "vmat"
    if spec and (spec.get("technique") == "spot_scanning") == (radiation == "photons"):
        detail = f"{radiation} cannot take `{spec.get('technique')}`: particles need `spot_scanning`, photons leaves"
        raise InputError("invalid_value", detail, "/model/delivery/technique")
    usual = PHOTON_BEAMS if radiation == "photons" else PARTICLE_BEAMS
    wanted: Any = given if given is not None else along_arcs(spec.get("arcs")) if has_arcs else usual
    if isinstance(wanted, Integral):
        wanted = np.linspace(0, 360, int(wanted), endpoint=False).round(1) if 0 < int(wanted) <= MOST_BEAMS else []
    try:
        angles = np.array([np.r_[angle, 0] if np.ndim(angle) == 0 else angle for angle in wanted], float)
    except (TypeError, ValueError):
        angles = np.empty(0)
    if angles.shape[1:] != (2,) or len(angles) > MOST_BEAMS or not np.isfinite(angles).all():
        detail = f"`beams` is a count from 1 to {MOST_BEAMS}, or a list of gantry angles or of (gantry, couch) pairs"
        raise InputError("invalid_value", detail, "/beams")
    width = (ARC_BEAMLET_MM if has_arcs else BEAMLET_MM) if beamlet_mm is None else beamlet_mm
    return Beams((angles % 360).tolist(), radiation, require_length("beamlet_mm", width))


def influence(
    grid: DoseGrid, target: Mask, beams: Beams, observe: Callable[[str, float], object]
) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The dose matrix, the geometry, and particles' further matrices. `observe` gets a stage and its share done."""
    import pyRadPlan
    import SimpleITK as sitk
    from pyRadPlan.core import Grid, ProgressReport, observe_reports
    from pyRadPlan.cst import StructureSet, create_voi

    ct, own = grid.anatomy.ct, grid.geometry()

    def voi(kind: str, mask: Mask) -> Any:
        image = sitk.GetImageFromArray(mask.astype(np.uint8))
        image.CopyInformation(ct.cube_hu)
        return create_voi(name=kind, voi_type=kind, ct_image=ct, mask=image)

    def follow(stage: str) -> Any:
        def relay(report: Any) -> None:
            if isinstance(report, ProgressReport) and report.top and report.top.total:
                observe(stage, report.top.fraction)

        observe(stage, 0)
        return observe_reports(relay)

    # It aims at the targets, and computes the dose in all the structures.
    cst = StructureSet(vois=[voi("TARGET", target), voi("OAR", grid.anatomy.mask(*grid.anatomy.voxels))], ct_image=ct)
    kind = pyRadPlan.PhotonPlan if beams.radiation == "photons" else pyRadPlan.IonPlan
    pln, (gantry, couch) = kind(radiation_mode=beams.radiation, machine="Generic"), np.array(beams.angles).T
    pln.prop_stf = {"gantry_angles": gantry, "couch_angles": couch, "bixel_width": beams.beamlet_mm}
    dose_grid = Grid(
        resolution=dict(zip("zyx", own["spacing_mm"].tolist(), strict=True)),
        dimensions=tuple(own["shape_zyx"][::-1].tolist()),
        origin=own["origin_mm"][::-1].copy(),
    )
    pln.prop_dose_calc = {"dose_grid": dose_grid} | ({"calc_bio_dose": True} if beams.radiation == "carbon" else {})
    try:
        with follow("beams"):
            stf = pyRadPlan.generate_stf(ct, cst, pln)
        with follow("dose"):
            dij = pyRadPlan.calc_dose_influence(ct, cst, stf, pln)
    except (ArithmeticError, LookupError, RuntimeError, ValueError) as error:
        raise Error("internal", f"pyRadPlan could not compute the dose of these beams: {error}") from error
    # Only carbon's matrices depend on the tissues, which are pyRadPlan's defaults and nothing that the user stated.
    tissues = tissues_of(dij) if beams.radiation == "carbon" else {}
    geometry = {"grid": own, "beamlets": beamlets_of(stf, dij)} | of_radiation(beams.radiation) | tissues
    return dij.physical_dose.flat[0], geometry, matrices(dij)

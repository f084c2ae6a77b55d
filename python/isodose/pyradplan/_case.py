"""pyRadPlan's objects as a case."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._files import COMPANIONS


class Case(NamedTuple):
    """The arguments of `isodose.solve`. The rows are the whole dose grid, in C order along z, y and x."""

    dose: Any
    structures: dict[str, NDArray[np.int64]]
    geometry: dict[str, Any]


def on_dose_grid(ct: Any, cst: Any, dij: Any) -> list[Any]:
    vois = list(cst.resample_on_new_ct(ct.resample_to_grid(dij.dose_grid)).vois)
    if len({voi.name for voi in vois}) < len(vois):
        raise InputError("invalid_value", "two structures have the same name", "/structures")
    return vois


def position_of(ct: Any) -> str:
    """pyRadPlan's angles are those of a patient who lies head first and supine, so no other position may be named."""
    return "HFS" if np.allclose(np.reshape(ct.direction, (3, 3)), np.eye(3), atol=1e-4) else "turned"


def beamlets_of(stf: Any, dij: Any) -> dict[str, Any]:
    rays = [stf.beams[int(beam)].rays[int(ray)] for beam, ray in zip(dij.beam_num, dij.ray_num, strict=True)]
    places = np.array([ray.ray_pos_bev for ray in rays])
    beamlets = {
        "beam": np.asarray(dij.beam_num, dtype=int),
        "x_mm": places[:, 0],
        "y_mm": places[:, 2],
        "width_mm": stf.beams[0].bixel_width,
        "gantry_degrees": [beam.gantry_angle for beam in stf.beams],
        "couch_degrees": [beam.couch_angle for beam in stf.beams],
        "isocenters_mm": [beam.iso_center for beam in stf.beams],
        "source_axis_distances_mm": [beam.sad for beam in stf.beams],
    }
    if len({beam.bixel_width for beam in stf.beams}) > 1:
        beamlets["widths_mm"] = [beam.bixel_width for beam in stf.beams]
    if all(beam.radiation_mode == "photons" for beam in stf.beams):
        energies = [{beamlet.energy for ray in beam.rays for beamlet in ray.beamlets} for beam in stf.beams]
        if any(len(of_beam) != 1 for of_beam in energies):
            raise InputError("invalid_value", "the beamlets of one photon beam differ in energy", "/geometry")
        beamlets["energies_mv"] = [of_beam.pop() for of_beam in energies]
        return beamlets
    spots = [ray.beamlets[int(number)] for ray, number in zip(rays, dij.bixel_num, strict=True)]
    if any(getattr(getattr(spot, "range_shifter", None), "eq_thickness", 0) for spot in spots):
        warnings.warn("some spots pass a range shifter, so `delivery` is refused", stacklevel=3)
    else:
        beamlets["energy_mev"] = [spot.energy for spot in spots]
    return beamlets


def matrices(dij: Any) -> dict[str, Any]:
    """For `isodose.solve`: those of a variable RBE and of LET that `dij` has."""
    return {name: getattr(dij, name).flat[0] for name in COMPANIONS if getattr(dij, name) is not None}


def tissues_of(dij: Any) -> dict[str, Any]:
    has_both = dij.alphax is not None and dij.betax is not None
    return {"alpha_x": np.asarray(dij.alphax), "beta_x": np.asarray(dij.betax)} if has_both else {}


def case(ct: Any, cst: Any, stf: Any, dij: Any) -> Case:
    """The nominal physical dose, and the structures as they were drawn, overlapping. For particles, see `matrices`."""
    grid = dij.dose_grid
    geometry: dict[str, Any] = {
        "grid": {
            "shape_zyx": list(grid.dimensions[::-1]),
            "spacing_mm": [grid.resolution[axis] for axis in "zyx"],
            "origin_mm": [grid.z[0], grid.y[0], grid.x[0]],
            "voxel_of_row": np.arange(grid.num_voxels),
        },
        "patient_position": position_of(ct),
        "radiation": stf.beams[0].radiation_mode,
    }
    geometry |= tissues_of(dij)
    if any(
        getattr(beamlet, "is_field_based", False) for beam in stf.beams for ray in beam.rays for beamlet in ray.beamlets
    ):
        warnings.warn("the matrix's columns are whole fields and no beamlets, so `delivery` is refused", stacklevel=2)
    else:
        geometry["beamlets"] = beamlets_of(stf, dij)
    structures = {voi.name: voi.indices_numpy for voi in on_dose_grid(ct, cst, dij)}
    return Case(dij.physical_dose.flat[0], structures, geometry)

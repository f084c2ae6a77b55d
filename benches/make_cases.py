"""Makes the benchmarks' cases with pyRadPlan's pencil-beam engines, which takes about a minute for each.

usage: make_cases.py DATA PATIENTS [NAME...]

PATIENTS is a folder of OpenKBP's `pt_N` folders. Writes DATA/cases/NAME, DATA/cohort/pt_N and DATA/models. A case
that is there already is kept, and one whose patient is missing is named and passed over.
Needs pyRadPlan 0.5.0, and then pydantic<2.12.
"""

import json
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
import SimpleITK as sitk
from pyRadPlan import IonPlan, PhotonPlan, calc_dose_influence, generate_stf, load_tg119
from pyRadPlan.cst import StructureSet, create_voi
from pyRadPlan.ct import create_ct

TARGETS = ["PTV70", "PTV63", "PTV56"]
ORGANS = ["SpinalCord", "Brainstem", "LeftParotid", "RightParotid", "Larynx", "Esophagus", "Mandible"]
OPENKBP_SIDE = 128
# Voxels of air that are kept around the body.
PADDING = 3
# The errors of the scenarios: of the isocentre along each axis, and of the stopping power.
SHIFT_MM = 3.0
RANGE_ERROR = 0.035


@dataclass
class Recipe:
    patient: str | None
    beams: int
    beamlet_mm: float
    grid_mm: float
    # Of the mantissa. Fewer than 23 only make the file pack better.
    bits: int = 23
    radiation: str = "photons"
    has_let: bool = False
    has_scenarios: bool = False


RECIPES = {
    "cases/hn-small": Recipe("pt_187", 7, 20, 8, bits=7),
    "cases/hn-1": Recipe("pt_66", 7, 10, 5, bits=7),
    "cases/tg119": Recipe(None, 7, 5, 5, bits=7),
    "cases/tg119-protons": Recipe(None, 3, 5, 5, bits=7, radiation="protons"),
    "cases/tg119-let": Recipe(None, 3, 5, 5, bits=7, radiation="protons", has_let=True),
    "cases/tg119-robust": Recipe(None, 3, 5, 5, bits=7, radiation="protons", has_scenarios=True),
    "cases/tg119-large": Recipe(None, 9, 4, 3),
    **{f"cases/fine-{number}": Recipe(f"pt_{number}", 9, 5, 4) for number in (1, 11)},
    **{f"cases/many-{number}": Recipe(f"pt_{number}", 60, 10, 5) for number in (1, 11)},
    **{f"cohort/pt_{number}": Recipe(f"pt_{number}", 9, 10, 5) for number in (1, 5, 11, 16, 21, 35, 40, 47)},
}


def read_volume(path: Path, has_values: bool) -> np.ndarray:
    """Along z, y and x, from a list of voxels."""
    table, volume = np.atleast_2d(np.genfromtxt(path, delimiter=",", skip_header=1)), np.zeros(OPENKBP_SIDE**3)
    volume[table[:, 0].astype(int)] = table[:, 1] if has_values else 1
    return volume.reshape([OPENKBP_SIDE] * 3).transpose(2, 0, 1)[::-1].copy()


def load_openkbp(folder: Path) -> tuple[Any, Any]:
    files = {name: folder / f"{name}.csv" for name in TARGETS + ORGANS}
    masks = {name: read_volume(file, False) > 0 for name, file in files.items() if file.exists()}
    body = np.any([read_volume(folder / "possible_dose_mask.csv", False) > 0, *masks.values()], axis=0)
    masks["Body"] = np.array([scipy.ndimage.binary_fill_holes(plane) for plane in body])
    [extent] = scipy.ndimage.find_objects(masks["Body"].astype(int))
    box = tuple(slice(max(axis.start - PADDING, 0), axis.stop + PADDING) for axis in extent)
    dy, dx, dz = np.loadtxt(folder / "voxel_dimensions.csv")

    def image(volume: np.ndarray) -> Any:
        cropped = sitk.GetImageFromArray(volume[box])
        cropped.SetSpacing((dx, dy, dz))
        return cropped

    ct = create_ct(cube_hu=image(np.clip(read_volume(folder / "ct.csv", True), 0, 4095) - 1024))
    vois = [
        create_voi(
            name=name, voi_type="TARGET" if name in TARGETS else "OAR", ct_image=ct, mask=image(mask.astype("u1"))
        )
        for name, mask in masks.items()
    ]
    return ct, StructureSet(vois=vois, ct_image=ct)


def influence(ct: Any, cst: Any, recipe: Recipe) -> tuple[Any, Any, Any]:
    """pyRadPlan's `stf`, `dij` and `pln`."""
    has_ions = recipe.radiation != "photons"
    pln = IonPlan(radiation_mode=recipe.radiation, machine="Generic") if has_ions else PhotonPlan(machine="Generic")
    angles = np.linspace(0, 360, recipe.beams, endpoint=False)
    pln.prop_stf = {"gantry_angles": angles, "couch_angles": 0 * angles, "bixel_width": recipe.beamlet_mm}
    pln.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", recipe.grid_mm)}}
    if recipe.radiation == "carbon":
        pln.prop_dose_calc["calc_bio_dose"] = True
    stf = generate_stf(ct, cst, pln)
    return stf, calc_dose_influence(ct, cst, stf, pln), pln


def with_errors(ct: Any, cst: Any, stf: Any, pln: Any) -> Iterator[Any]:
    """A `dij` for each of six shifts and two errors of range."""
    for shift in SHIFT_MM * np.vstack([np.eye(3), -np.eye(3)]):
        moved = stf.model_copy(deep=True)
        for beam in moved.beams:
            beam.iso_center = beam.iso_center + shift
        yield calc_dose_influence(ct, cst, moved, pln)
    for factor in (1 + RANGE_ERROR, 1 - RANGE_ERROR):
        yield calc_dose_influence(create_ct(cube_hu=(ct.cube_hu + 1000) * factor - 1000), cst, stf, pln)


def rounded_rows(matrices: Any, rows: np.ndarray, bits: int) -> sp.csr_matrix:
    matrix = sp.csr_matrix(sp.csr_array(matrices.flat[0])[rows], dtype=np.float32)
    if dropped := 23 - bits:
        matrix.data = ((matrix.data.view(np.uint32) + (1 << (dropped - 1))) >> dropped << dropped).view(np.float32)
    matrix.data[matrix.data < 0] = 0
    matrix.eliminate_zeros()
    return matrix


def write_case(folder: Path, ct: Any, cst: Any, recipe: Recipe) -> None:
    """With only the rows that lie in some structure."""
    stf, dij, pln = influence(ct, cst, recipe)
    voxels = {voi.name: voi.indices_numpy for voi in cst.resample_on_new_ct(ct.resample_to_grid(dij.dose_grid)).vois}
    rows = np.unique(np.concatenate(list(voxels.values())))
    dose = rounded_rows(dij.physical_dose, rows, recipe.bits)

    structures = {name: np.searchsorted(rows, np.sort(members)).tolist() for name, members in voxels.items()}
    if recipe.patient:
        structures["Tumor"] = sorted({row for name in TARGETS for row in structures.get(name, [])})
    body = next(name for name in structures if name.lower() == "body")
    classified = np.concatenate([members for name, members in structures.items() if name != body])
    structures["Unclassified"] = np.setdiff1d(structures[body], classified).tolist()
    rays = [stf.beams[int(beam)].rays[int(ray)] for beam, ray in zip(dij.beam_num, dij.ray_num, strict=True)]
    shape = [int(length) for length in dij.dose_grid.dimensions[::-1]]
    geometry: dict[str, Any] = {
        "grid": {"shape_zyx": shape, "spacing_mm": [recipe.grid_mm] * 3, "voxel_of_row": rows.tolist()},
        "beamlets": {
            "gantry_degrees": [round(float(beam.gantry_angle), 2) for beam in stf.beams],
            "width_mm": recipe.beamlet_mm,
            "beam": [int(beam) for beam in dij.beam_num],
            "x_mm": [float(ray.ray_pos_bev[0]) for ray in rays],
            "y_mm": [float(ray.ray_pos_bev[2]) for ray in rays],
        },
    }
    folder.mkdir(parents=True, exist_ok=True)
    sp.save_npz(folder / "dose.npz", dose, compressed=recipe.bits < 23)
    if recipe.radiation != "photons":
        energies = [ray.beamlets[int(spot)].energy for ray, spot in zip(rays, dij.bixel_num, strict=True)]
        geometry["beamlets"]["energy_mev"], geometry["radiation"] = energies, recipe.radiation
    if recipe.has_let:
        sp.save_npz(folder / "let_dose.npz", rounded_rows(dij.let_dose, rows, recipe.bits))
    for number, other in enumerate(with_errors(ct, cst, stf, pln) if recipe.has_scenarios else [], start=1):
        sp.save_npz(folder / f"scenario-{number}.npz", rounded_rows(other.physical_dose, rows, recipe.bits))
    (folder / "structures.json").write_text(json.dumps(structures))
    (folder / "geometry.json").write_text(json.dumps(geometry))
    print(f"{folder.name}: {dose.shape[0]} × {dose.shape[1]}, {dose.nnz} non-zeros")


def main() -> None:
    if len(sys.argv) < 3 or (set(sys.argv[3:]) - {Path(place).name for place in RECIPES}):
        raise SystemExit(f"{__doc__}\nNames: {' '.join(Path(place).name for place in RECIPES)}")
    data, patients, names = Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]
    shutil.copytree(Path(__file__).parent / "models", data / "models", dirs_exist_ok=True)
    for place, recipe in RECIPES.items():
        if (names and Path(place).name not in names) or (data / place / "geometry.json").exists():
            continue
        if recipe.patient and not (patients / recipe.patient).is_dir():
            print(f"{place}: passed over, since there is no {patients / recipe.patient}")
            continue
        ct, cst = load_openkbp(patients / recipe.patient) if recipe.patient else load_tg119()
        write_case(data / place, ct, cst, recipe)


if __name__ == "__main__":
    main()

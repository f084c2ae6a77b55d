"""Writes a case as other tools would, with SciPy and h5py. The tests' fixtures come from here too."""

import gzip
import json
import shutil
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

Structures = dict[str, list[int]]


def gzipped(path: Path) -> Path:
    packed = path.with_name(path.name + ".gz")
    with path.open("rb") as source, gzip.GzipFile(packed, "wb", compresslevel=1, mtime=0) as target:
        shutil.copyfileobj(source, target)
    return packed


def triplets(path: Path, dose: sp.csr_matrix) -> None:
    entries = dose.tocoo()
    with path.open("w") as out:
        out.write("voxel,beamlet,value\n")
        lines = zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True)
        out.writelines(f"{row},{column},{value!r}\n" for row, column, value in lines)


def cell(items: list[Any], columns: int = 1) -> np.ndarray:
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(-1, columns)


def matrad(dose: sp.csr_matrix, structures: Structures, terms: dict[str, list[Any]]) -> dict[str, Any]:
    """`dij` and `cst` on one grid. Earlier structures win overlaps."""
    rows: list[Any] = []
    for index, (name, voxels) in enumerate(structures.items()):
        indices = np.array(voxels, float)[:, None] + 1
        rows += [index, name, "OAR", cell([indices]), {"Priority": index + 1}, cell(terms.get(name, []))]
    return {"dij": {"physicalDose": cell([dose.astype(float).tocsc()])}, "cst": cell(rows, 6)}


def save_v73(path: Path, variables: dict[str, Any]) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        targets = file.create_group("#refs#")

        def put(group: h5py.Group, name: str, value: Any) -> Any:
            if sp.issparse(value):
                node, kind = group.create_group(name), "double"
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                node["data"], node["ir"], node["jc"] = value.data, value.indices.astype("u8"), value.indptr.astype("u8")
            elif isinstance(value, dict):
                node, kind = group.create_group(name), "struct"
                for field, item in value.items():
                    put(node, field, item)
            elif isinstance(value, str):
                node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
            elif np.size(value) == 0:
                node, kind = group.create_dataset(name, data=np.zeros(2, "u8")), "double"
                node.attrs["MATLAB_empty"] = np.uint8(1)
            elif np.asarray(value).dtype == object:
                node, kind = group.create_dataset(name, value.T.shape, h5py.ref_dtype), "cell"
                for place, item in np.ndenumerate(value.T):
                    node[place] = put(targets, f"r{len(targets)}", item).ref
            else:
                node, kind = group.create_dataset(name, data=np.atleast_2d(value).astype(float).T), "double"
            node.attrs["MATLAB_class"] = np.bytes_(kind)
            return node

        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as out:
        out.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def split_beams(dose: sp.csr_matrix, beams: int) -> list[sp.csc_matrix]:
    columns = dose.astype(float).tocsc()
    return [columns[:, part] for part in np.array_split(np.arange(dose.shape[1]), beams)]


def cort(folder: Path, dose: sp.csr_matrix, structures: Structures, beams: int) -> None:
    folder.mkdir(exist_ok=True)
    for index, beam in enumerate(split_beams(dose, beams)):
        # As text, 100 would sort before 60.
        scipy.io.savemat(folder / f"Gantry{60 + 40 * index}_Couch0_D.mat", {"D": beam}, do_compression=True)
    for name, rows in structures.items():
        scipy.io.savemat(folder / f"{name}_VOILIST.mat", {"v": np.array(rows)[:, None] + 1})


def portpy(folder: Path, dose: sp.csr_matrix, structures: Structures, beams: int) -> None:
    """Two CT voxels to a row, and one outside them all."""
    (folder / "Beams").mkdir(parents=True, exist_ok=True)
    row_of_voxel = np.append(np.repeat(np.arange(dose.shape[0]), 2), -1).reshape(1, 1, -1)
    with h5py.File(folder / "OptimizationVoxels_Data.h5", "w") as file:
        file["ct_to_dose_voxel_map"] = row_of_voxel
    with h5py.File(folder / "StructureSet_Data.h5", "w") as file:
        for name, rows in structures.items():
            file.create_dataset(name, data=np.isin(row_of_voxel, rows).astype("u1"), compression="gzip")
    documents: dict[str, Any] = {
        "OptimizationVoxels_MetaData": {
            "ct_voxel_resolution_xyz_mm": [10, 10, 5],
            "ct_to_dose_voxel_map_File": "OptimizationVoxels_Data.h5/ct_to_dose_voxel_map",
        },
        "StructureSet_MetaData": [
            {"name": name, "structure_mask_3d_File": f"StructureSet_Data.h5/{name}"} for name in structures
        ],
        "PlannerBeams": {"IDs": [9 + index for index in range(beams)]},
    }
    for number, beam in enumerate(split_beams(dose, beams), start=9):
        entries, name = beam.tocoo(), f"Beam_{number}_Data.h5"
        with h5py.File(folder / "Beams" / name, "w") as file:
            file["inf_matrix_sparse"] = np.column_stack([entries.row, entries.col, entries.data])
        documents[f"Beams/Beam_{number}_MetaData"] = {
            "ID": number,
            "influenceMatrixSparse_File": f"{name}/inf_matrix_sparse",
        }
    for name, document in documents.items():
        (folder / f"{name}.json").write_text(json.dumps(document))

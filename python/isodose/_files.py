"""Arrays and dicts as the files that isodose reads."""

import json
import os
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from ._errors import InputError

Json = Mapping[str, Any]
AnyPath = str | os.PathLike[str]
# A dict, or a file of JSON.
Model = Json | AnyPath
Matrix: TypeAlias = scipy.sparse.spmatrix | ArrayLike
Structures = Mapping[str, ArrayLike]
# By name, one matrix, or with scenarios a list of one for each, the nominal one first.
Matrices: TypeAlias = Mapping[str, Matrix | Sequence[Matrix]]
COMPANIONS = ("alpha_dose", "sqrt_beta_dose", "let_dose")


def to_json(value: object, pointer: str) -> bytes:
    def plain(item: object) -> object:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if isinstance(item, Mapping):
            return dict(item)
        raise TypeError(f"a {type(item).__name__} cannot be written as JSON")

    try:
        return json.dumps(value, default=plain, separators=(",", ":")).encode()
    except (TypeError, ValueError) as error:
        raise InputError("invalid_value", str(error), pointer) from None


def read_model(model: Model | None) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if repeated := [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]:
            raise ValueError(f"`{repeated[0]}` is given twice")
        return dict(pairs)

    if isinstance(model, str | os.PathLike):
        try:
            model = json.loads(Path(model).read_bytes(), object_pairs_hook=without_repeats)
        except (OSError, ValueError) as error:
            code = "invalid_file" if isinstance(error, OSError) else "invalid_json"
            raise InputError(
                code, f"cannot read the model's file as JSON, without comments: {error}", "/model"
            ) from None
    if model is not None and not isinstance(model, Mapping):
        raise InputError(
            "invalid_value", f"a model is a dict or a JSON file, and not a {type(model).__name__}", "/model"
        )
    return dict(model or {})


def write_matrix(path: Path, matrix: Any, pointer: str) -> int:
    """Returns its number of rows."""
    is_sparse = scipy.sparse.issparse(matrix)
    try:
        matrix = matrix if is_sparse else np.asarray(matrix)
    except ValueError:
        raise InputError("shape_mismatch", "the matrix's rows differ in length", pointer) from None
    if matrix.ndim != 2 or matrix.dtype.kind not in "fiub":
        found = f"{matrix.dtype} of shape {matrix.shape}"
        raise InputError("invalid_value", f"a matrix is real numbers, voxels × beamlets, but this is {found}", pointer)
    with path.open("wb") as file:
        if is_sparse:
            is_read = matrix.format in ("csr", "csc", "coo")
            scipy.sparse.save_npz(file, matrix if is_read else matrix.tocsr(), compressed=False)
        else:
            np.save(file, matrix)
    return int(matrix.shape[0])


def is_mask(array: NDArray[Any]) -> bool:
    """Zero outside, and one whole number inside, such as 1 or 255."""
    inside = array.max(initial=0)
    return bool(inside == np.round(inside) and np.isin(array, (0, inside)).all())


def rows_of(name: str, given: ArrayLike, voxels: int) -> list[Any]:
    """A mask of several axes is read in C order."""
    pointer = "/structures/" + name.replace("~", "~0").replace("/", "~1")
    try:
        array = np.asarray(sorted(given) if isinstance(given, Set) else given)
    except (TypeError, ValueError):
        raise InputError("invalid_value", f"structure `{name}` is no list of rows and no mask", pointer) from None
    if array.dtype != bool and array.squeeze().ndim <= 1:
        return list(array.ravel().tolist())
    if array.size != voxels or array.dtype.kind not in "fiub" or not is_mask(array):
        detail = f"structure `{name}` has shape {array.shape}, and so is no list of rows and no mask of {voxels} voxels"
        raise InputError("shape_mismatch", detail, pointer)
    return list(np.flatnonzero(array).tolist())


def write_case(
    folder: Path,
    dose: Matrix,
    structures: Structures,
    geometry: Json | None,
    scenarios: Sequence[Matrix] = (),
    matrices: Matrices | None = None,
) -> None:
    if not isinstance(structures, Mapping):
        raise InputError(
            "invalid_value", "`structures` is a dict with the rows or the mask of each name", "/structures"
        )
    voxels = write_matrix(folder / "dose.np", dose, "/dose")
    for index, scenario in enumerate(scenarios, 1):
        write_matrix(folder / f"scenario-{index}.np", scenario, "/scenario")
    for kind, given in (matrices or {}).items():
        if kind not in COMPANIONS:
            raise InputError("unknown_field", f"`matrices` takes {', '.join(COMPANIONS)}, and not `{kind}`")
        for index, matrix in enumerate(given if len(scenarios) and isinstance(given, list | tuple) else [given]):
            write_matrix(folder / f"{kind}-{index}.np", matrix, f"/{kind}")
    rows = {str(name): rows_of(str(name), given, voxels) for name, given in structures.items()}
    (folder / "structures.json").write_bytes(to_json({"structures": rows}, "/structures"))
    if geometry is not None:
        (folder / "geometry.json").write_bytes(to_json(geometry, "/geometry"))

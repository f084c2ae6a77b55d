"""Writes one case in every format, and compares plans, and the medians of load times and memory.

usage: loading.py CASE_DIR MODEL.json [FORMAT...]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

import writers
from checker import Case
from client import BINARY

REPEATS = 5


def load_v73(path: Path) -> sp.csr_matrix:
    with h5py.File(path) as file:
        group = file[file["dij/physicalDose"][0, 0]]
        return sp.csc_matrix((group["data"][:], group["ir"][:], group["jc"][:])).tocsr()


def load_portpy(folder: Path) -> list[sp.csr_matrix]:
    tables = (h5py.File(path)["inf_matrix_sparse"][:] for path in sorted(folder.glob("Beams/*.h5")))
    beams = [sp.csr_matrix((table[:, 2], (table[:, 0].astype(int), table[:, 1].astype(int)))) for table in tables]
    for beam in beams:
        beam.resize(max(other.shape[0] for other in beams), beam.shape[1])
    return sp.hstack(beams).tocsr()


def load_triplets(path: Path) -> sp.csr_matrix:
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return sp.csr_matrix((table[:, 2], (table[:, 0].astype(int), table[:, 1].astype(int))))


def timed(load: Callable[[Path], object], path: Path) -> float:
    started = time.perf_counter()
    load(path)
    return time.perf_counter() - started


def run(path: Path, model: Path, flags: list[str]) -> tuple[float, float, bytes]:
    """Seconds, peak MB and output."""
    started = time.perf_counter()
    # Through GNU time, because a child of this process would inherit its peak memory.
    command = ["/usr/bin/time", "-f", "%M", str(BINARY), "solve", str(path), str(model), *flags]
    done = subprocess.run(command, capture_output=True, check=False)
    return time.perf_counter() - started, int(done.stderr.split()[-1]) * 1024 / 1e6, done.stdout


def main() -> None:
    folder, model = map(Path, sys.argv[1:3])
    case = Case.load(folder)
    dose, names, listed = (
        case.dose.astype("f4"),
        case.structures,
        ["--structures", str(folder.resolve() / "structures.json")],
    )
    model = model.resolve()
    # Each file is read as far as a CSR matrix by both sides.
    formats: list[tuple[str, Callable[[Path], object], Callable[[Path], object], list[str]]] = [
        ("csr.npz", lambda p: sp.save_npz(p, dose), sp.load_npz, listed),
        ("csc.npz", lambda p: sp.save_npz(p, dose.tocsc()), lambda p: sp.load_npz(p).tocsr(), listed),
        ("coo.npz", lambda p: sp.save_npz(p, dose.tocoo()), lambda p: sp.load_npz(p).tocsr(), listed),
        ("dense.npy", lambda p: np.save(p, dose.toarray()), lambda p: sp.csr_matrix(np.load(p)), listed),
        (
            "v7.mat",
            lambda p: scipy.io.savemat(p, writers.matrad(dose, names, {}), do_compression=True),
            lambda p: scipy.io.loadmat(p)["dij"]["physicalDose"][0, 0][0, 0].tocsr(),
            [],
        ),
        ("v73.mat", lambda p: writers.save_v73(p, writers.matrad(dose, names, {})), load_v73, []),
        (
            "cort",
            lambda p: writers.cort(p, dose, names, 7),
            lambda p: sp.hstack([scipy.io.loadmat(beam)["D"] for beam in p.glob("*_D.mat")]).tocsr(),
            [],
        ),
        ("portpy", lambda p: writers.portpy(p, dose, names, 7), load_portpy, []),
        ("sparse.mtx", lambda p: scipy.io.mmwrite(p, case.dose), lambda p: scipy.io.mmread(p).tocsr(), listed),
        ("triplets.csv", lambda p: writers.triplets(p, dose), load_triplets, listed),
    ]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        # This model is refused as soon as the case has been read.
        (refused := Path("refused.json")).write_text("{}")
        for name, write, load, flags in (each for each in formats if each[0] in (sys.argv[3:] or [each[0]])):
            write(path := Path(name))
            # In turns, so that both sides meet the same moods of the machine.
            rounds = [(timed(load, path), *run(path, refused, flags)[:2]) for _ in range(REPEATS)]
            theirs, seconds, peak = np.median(rounds, axis=0)
            objective = json.loads(run(path, model, flags)[2])["levels"][0]["objective"]
            memory = peak * 1e6 / (8 * dose.nnz)
            print(
                f"{name}: {seconds:.2f} s, SciPy {theirs:.2f} s, {memory:.1f} times the CSR, plan {objective:.9f}",
                flush=True,
            )


if __name__ == "__main__":
    main()

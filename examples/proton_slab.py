"""Writes a made-up proton case: a target and an organ in a slab of water, two opposed beams, LET, and errors of range.

usage: proton_slab.py FOLDER

Its Bragg peaks are bell curves on a plateau. They have the right shape, but they are not dosimetry.
"""

import itertools
import json
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

SHAPE_ZYX, SPACING_MM = (9, 13, 41), 4.0
SPOT_MM, PEAK_MM = 5.0, 4.0
# The nominal range, and one that is 3.5 % shorter and longer.
RANGE_FACTORS = (1.0, 0.965, 1.035)

z, y, x = (
    (index - (length - 1) / 2).ravel() * SPACING_MM
    for index, length in zip(np.indices(SHAPE_ZYX), SHAPE_ZYX, strict=True)
)
spots = np.array(list(itertools.product((0, 1), np.arange(56, 108, 4), np.arange(-18, 19, 6), np.arange(-12, 13, 6))))


def matrices(range_factor: float) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """The dose, and LET × dose. Beam 0 comes from +x, and beam 1 from −x."""
    beam, range_mm, across, along = spots.T
    toward = 1 - 2 * beam
    past_peak = x.max() - toward * x[:, None] - range_factor * range_mm
    peak = np.exp(-0.5 * (past_peak / PEAK_MM) ** 2)
    lateral = np.exp(-0.5 * ((toward * y[:, None] - across) ** 2 + (z[:, None] - along) ** 2) / SPOT_MM**2)
    dose = lateral * np.where(past_peak < 0, 0.3 + 0.7 * peak, peak)
    dose[dose < 1e-3] = 0
    return sp.csr_matrix(dose), sp.csr_matrix(dose * (1 + 9 / (1 + np.exp(-past_peak / PEAK_MM))))


folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
for number, factor in enumerate(RANGE_FACTORS):
    dose, let_dose = matrices(factor)
    sp.save_npz(folder / (f"scenario-{number}.npz" if number else "dose.npz"), dose)
    sp.save_npz(folder / f"let_dose-{number}.npz", let_dose)
masks = {
    "Target": (abs(x) <= 12) & (abs(y) <= 8) & (abs(z) <= 4),
    "Organ": (x >= 20) & (x <= 32) & (y >= 4) & (y <= 16),
    "Body": np.isfinite(x),
}
beamlets = {
    "beam": spots[:, 0].tolist(),
    "energy_mev": ((spots[:, 1] / 0.022) ** (1 / 1.77)).round(1).tolist(),
    "x_mm": spots[:, 2].tolist(),
    "y_mm": spots[:, 3].tolist(),
    "width_mm": 6,
    "gantry_degrees": [90, 270],
    "source_axis_distances_mm": [10000, 10000],
}
grid = {"shape_zyx": SHAPE_ZYX, "spacing_mm": [SPACING_MM] * 3, "voxel_of_row": list(range(len(x)))}
(folder / "structures.json").write_text(
    json.dumps({name: np.flatnonzero(mask).tolist() for name, mask in masks.items()})
)
(folder / "geometry.json").write_text(json.dumps({"grid": grid, "beamlets": beamlets, "radiation": "protons"}))

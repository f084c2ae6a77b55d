"""Makes the built-in machine files from the generic ones of pyRadPlan 0.5.0 and matRad, with only what isodose reads.

usage: reduce.py PHOTONS.mat PROTONS.mat HELIUM.mat CARBON.mat
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

# Of the photons' distances to the skin, which are 1 mm apart. The kernels are nearly linear in them.
EVERY = 50
# What interpolation may lose of each curve, as a share of its peak.
LOSSES = {"Z": 0.001} | dict.fromkeys(("sigma", "sigma1", "sigma2", "weight", "LET", "alpha", "beta"), 0.004)


def rounded(values: Any, bits: int = 12) -> np.ndarray:
    """To so many bits of the mantissa, so that they pack well."""
    whole, dropped = np.ascontiguousarray(values, np.float32).view(np.uint32), 23 - bits
    return ((whole + (1 << (dropped - 1))) >> dropped << dropped).view(np.float32)


def energy(entry: dict[str, Any]) -> dict[str, Any]:
    names = [name for name in LOSSES if name in entry and not (name == "sigma" and "sigma2" in entry)]
    depths, kept = np.asarray(entry["depths"], float), [0, len(entry["depths"]) - 1]
    curves = [own / (LOSSES[name] * np.abs(own).max()) for name in names for own in np.atleast_2d(entry[name].T)]
    while True:
        errors = np.max([np.abs(np.interp(depths, depths[kept], own[kept]) - own) for own in curves], axis=0)
        if errors.max() <= 1:
            break
        kept = sorted([*kept, int(errors.argmax())])
    focus = {name: entry["initFocus"][name] for name in ("dist", "sigma", "SisFWHMAtIso")}
    plain = {name: entry[name] for name in ("energy", "peakPos", "offset", "alphaX", "betaX") if name in entry}
    return (
        plain | {"initFocus": focus, "depths": rounded(depths[kept], 18)} | {n: rounded(entry[n][kept]) for n in names}
    )


for path in sys.argv[1:]:
    machine = scipy.io.loadmat(path, simplify_cells=True)["machine"]
    radiation, data = machine["meta"]["radiationMode"], machine["data"]
    if radiation == "photons":
        kernels = [
            {"SSD": own["SSD"]} | {f"kernel{k}": rounded(own[f"kernel{k}"]) for k in "123"} for own in data["kernel"]
        ]
        data["kernel"] = np.array(kernels[::EVERY])
    else:
        machine["data"] = np.array([energy(entry) for entry in data])
    scipy.io.savemat(Path(__file__).with_name(f"{radiation}.mat"), {"machine": machine}, do_compression=True)

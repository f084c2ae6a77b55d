"""From a SciPy matrix to a plotted DVH, dvh.png. Needs a running `isodose serve`, scipy, requests and matplotlib."""

import io
import json
import os

import matplotlib.pyplot as plt
import numpy as np
import requests
import scipy.sparse

# One slice: a C-shaped target around an organ, under nine beams of 21 beamlets. Put your own matrix here.
x, y = (axis.ravel() for axis in np.meshgrid(np.arange(-60, 61, 2), np.arange(-60, 61, 2)))
radius = np.hypot(x, y)
beamlets = [
    np.exp(-(((x * np.cos(a) + y * np.sin(a) - offset) / 3) ** 2) - 0.004 * (y * np.cos(a) - x * np.sin(a)))
    for a in np.linspace(0, 2 * np.pi, 9, endpoint=False)
    for offset in range(-40, 41, 4)
]
dose = scipy.sparse.csr_matrix(np.column_stack(beamlets).round(3))
masks = {"Target": (radius >= 16) & (radius <= 34) & (y < 12), "Organ": radius <= 8, "Body": radius <= 60}
model = {
    "objectives": [{"function": "eud_power", "structure": "Organ"}, {"function": "eud_power", "structure": "Body"}],
    "constraints": [
        {"function": "min_dose", "structure": "Target", "at_least": 50},
        {"function": "max_dose", "structure": "Body", "at_most": 58},
    ],
}

server, session = os.environ.get("ISODOSE_SERVER", "http://127.0.0.1:8080"), requests.Session()
if key := os.environ.get("ISODOSE_KEY"):
    session.headers["Authorization"] = f"Bearer {key}"

scipy.sparse.save_npz(matrix := io.BytesIO(), dose)
structures = {name: np.flatnonzero(mask).tolist() for name, mask in masks.items()}
parts = {"dose": matrix.getvalue(), "structures": json.dumps(structures).encode(), "model": json.dumps(model).encode()}
accepted = session.post(f"{server}/v1/jobs", files=parts)
if not accepted.ok:
    raise SystemExit(accepted.json()["detail"])
job = server + accepted.headers["Location"]
session.get(f"{job}/events")  # Returns when the job has ended.
result, dvh = session.get(f"{job}/result").json(), session.get(f"{job}/dvh").json()
print(f"{result['outcome']}: the target gets at least {(dose @ result['fluence'])[masks['Target']].min():.1f} Gy")

for name, volumes in dvh["structures"].items():
    plt.plot(dvh["dose"], volumes, label=name)
plt.gca().set(xlabel="Dose, Gy", ylabel="Volume, %")
plt.legend()
plt.savefig("dvh.png")

"""pyRadPlan computes TG-119's matrix, isodose plans it, and pyRadPlan turns the fluence back into dose.

Needs a running `isodose serve`, pyRadPlan 0.5 and requests.
"""

import io
import os

import numpy as np
import requests
import scipy.io
from pyRadPlan import PhotonPlan, calc_dose_influence, generate_stf, load_tg119

ct, cst = load_tg119()
pln = PhotonPlan(machine="Generic")
pln.prop_stf = {"gantry_angles": [0, 72, 144, 216, 288], "couch_angles": [0] * 5, "bixel_width": 10}
pln.prop_dose_calc = {"dose_grid": {"resolution": {"x": 6, "y": 6, "z": 6}}}
dij = calc_dose_influence(ct, cst, generate_stf(ct, cst, pln), pln)

server, session = os.environ.get("ISODOSE_SERVER", "http://127.0.0.1:8080"), requests.Session()
if key := os.environ.get("ISODOSE_KEY"):
    session.headers["Authorization"] = f"Bearer {key}"

# With no `model` part, the objectives in `cst` are the model.
scipy.io.savemat(case := io.BytesIO(), {"dij": dij.to_matrad(), "cst": cst.to_matrad(), "pln": pln.to_matrad()})
accepted = session.post(f"{server}/v1/jobs", files={"case": case.getvalue()})
if not accepted.ok:
    raise SystemExit(accepted.json()["detail"])
job = server + accepted.headers["Location"]
session.get(f"{job}/events")  # Returns when the job has ended.
result = session.get(f"{job}/result").json()
print(f"{result['outcome']} in {result['work']['seconds']:.1f} s")

dose = dij.get_result_arrays_from_intensity(np.array(result["fluence"]))["physical_dose"]
for voi in cst.resample_on_new_ct(ct.resample_to_grid(dij.dose_grid)).vois:
    theirs, ours = dose[voi.indices_numpy].mean(), result["structures"][voi.name]["mean"]
    print(f"{voi.name}: a mean of {theirs:.3f} Gy in pyRadPlan, and {ours:.3f} Gy in isodose")

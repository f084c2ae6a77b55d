"""The DICOM files, read by pydicom and dciodvfy: their leaves give the reported fluence within the machine's limits."""

import io
import json
import subprocess

import isodose
import numpy as np
import pydicom
import pymedphys
import pytest

from client import BINARY, read_json

TECHNIQUES = ["sliding_window", "step_and_shoot"]
DESCRIBED = {"name": "Ours", "leaf_widths_mm": [7] * 24, "span_mm": 40, "min_gap_mm": 1, "max_control_points": 60}
MACHINES = ["generic", "millennium_120", "hd120", "agility", DESCRIBED]
SAMPLES = (np.arange(16) + 0.5) / 16


def dicom(server, result, part):
    return server.curl(f"/v1/jobs/{result['job']}/{part}?format=dicom")


def assert_valid(content, path):
    path.write_bytes(content)
    lines = subprocess.run(["dciodvfy", path], capture_output=True, text=True, check=False).stderr.splitlines()
    assert {"RTPlan", "RTIonPlan", "RTDose"} & set(lines)
    assert [line for line in lines if line.startswith(("Error", "Abort"))] == []


def fields(plan):
    """Each field's gantry angle, MU at each point, tips as [point, bank, pair], leaf edges and jaws."""
    metersets = plan.FractionGroupSequence[0].ReferencedBeamSequence
    for beam, meterset in zip(plan.BeamSequence, metersets, strict=True):
        points = beam.ControlPointSequence
        devices = [
            {d.RTBeamLimitingDeviceType: d.LeafJawPositions for d in point.BeamLimitingDevicePositionSequence}
            for point in points
        ]
        mu = meterset.BeamMeterset * np.array([point.CumulativeMetersetWeight for point in points])
        tips = np.array([each["MLCX"] for each in devices], float).reshape(len(points), 2, -1)
        edges = np.array(beam.BeamLimitingDeviceSequence[-1].LeafPositionBoundaries, float)
        yield points[0].GantryAngle, mu, tips, edges, (devices[0].get("ASYMX", (-1e4, 1e4)), devices[0]["ASYMY"])


def replay(plan, beamlets, transmission):
    """Each beamlet's MU in one fraction, by sampling the leaves in time."""
    total, half = np.zeros(len(beamlets["beam"])), beamlets["width_mm"] / 2
    for gantry, mu, tips, edges, (x_jaws, y_jaws) in fields(plan):
        moving = tips[:-1, None] + SAMPLES[:, None, None] * np.diff(tips, axis=0)[:, None]
        for column in np.flatnonzero(np.array(beamlets["gantry_degrees"])[beamlets["beam"]] == gantry):
            left, right = np.clip(beamlets["x_mm"][column] + np.array([-half, half]), *x_jaws)
            heights = np.diff(edges.clip(*np.clip(beamlets["y_mm"][column] + np.array([-half, half]), *y_jaws)))
            under = heights > 0
            opened = np.diff(moving[..., under].clip(left, right), axis=2)[:, :, 0].mean(axis=1) @ heights[under]
            area = (1 - transmission) * opened + transmission * (right - left) * heights.sum()
            total[column] += np.diff(mu) @ area / (2 * half) ** 2
    return total


def assert_within_limits(plan, delivery):
    machine = delivery["machine"]
    for _, mu, tips, _, _ in fields(plan):
        steps, gaps, travel = np.diff(mu), tips[:, 1] - tips[:, 0], abs(np.diff(tips, axis=0)).max(axis=(1, 2))
        assert len(mu) <= machine["max_control_points"] and (steps >= 0).all() and (gaps >= 0).all()
        assert np.ptp(tips, axis=2).max() <= machine["span_mm"] + 1e-9
        assert tips[:, 0].max() <= machine["overtravel_mm"] and tips[:, 1].min() >= -machine["overtravel_mm"]
        if delivery["technique"] == "sliding_window":
            assert (travel <= steps * 60 * machine["leaf_speed_mm_per_s"] / machine["mu_per_minute"]).all()
            assert gaps.min() >= machine["min_gap_mm"]
        else:
            assert steps[::2].min() >= machine["min_segment_mu"] and not travel[::2].any() and not steps[1::2].any()
            assert gaps[gaps > 0].min() >= machine["min_gap_mm"] - 1e-9


def random_job(seed):
    """Two beams with ragged maps, off the axis, and a model of one of the three kinds."""
    random = np.random.default_rng(seed)
    width = random.choice([5.0, 10.0])
    columns = 20 if seed % 4 == 0 else 6
    places = [(beam, x - columns // 2, y) for beam in (0, 1) for y in range(-1, 3) for x in range(columns)]
    beam, x, y = np.array([place for place in places if random.random() < 0.85]).T
    dose = random.random((40, len(beam))) ** 6
    cover = {"function": "conformity", "structure": "T", "dose": 60}
    spare = {"function": "eud_power", "structure": "O", "weight": 0.1}
    goals = [{"structure": "T", "goal": "D90% >= 50 Gy"}, {"structure": "O", "goal": "Dmean <= 50 Gy", "priority": 2}]
    models = [{"objectives": [cover, spare]}, {"objectives": [cover, spare | {"priority": 2}]}, {"goals": goals}]
    beamlets = {"beam": beam.tolist(), "x_mm": (width * x).tolist(), "y_mm": (width * y).tolist()}
    beamlets |= {
        "couch_degrees": random.uniform(-90, 90, 2).tolist(),
        "collimator_degrees": [0, random.uniform(0, 360)],
    }
    beamlets |= {"isocenters_mm": random.normal(0, 200, (2, 3)).tolist(), "energies_mv": [6, 15]}
    texts = ["Ng^Zoë", "Иванова^Анна", "山田^太郎=やまだ^たろう", "O'Neil^Pat^^Dr^Jr"]
    patient = {
        "name": texts[seed % 4],
        "sex": "FMO"[seed % 3],
        "birth_date": f"19{50 + seed}0228",
        "study_time": "0930",
    }
    return {
        "dose": dose.tolist(),
        "structures": {"T": list(range(20)), "O": list(range(20, 40))},
        "geometry": {"beamlets": beamlets | {"width_mm": width, "gantry_degrees": [20, 250]}},
        "model": models[seed % 3] | {"fractions": 30, "patient": patient, "prescription": {"T": 60}},
    }


@pytest.mark.parametrize("technique", TECHNIQUES)
def test_random_plans_replay_to_their_fluence_within_the_limits(server, tmp_path, technique):
    for seed in range(30):
        job = random_job(seed)
        segments = {"max_segments": 24} if technique == "step_and_shoot" else {}
        job["model"]["delivery"] = {"technique": technique, "machine": MACHINES[seed % 5], **segments}
        result = server.result(server.post("/v1/jobs", job))
        content, delivery = dicom(server, result, "plan"), result["delivery"]
        plan = pydicom.dcmread(io.BytesIO(content))
        assert_valid(content, tmp_path / "plan.dcm")
        assert_within_limits(plan, delivery)
        wanted = np.array(result["fluence"]) * delivery["mu_per_fluence"] / 30
        given = replay(plan, job["geometry"]["beamlets"], delivery["transmission"])
        assert abs(given - wanted).max() <= 1e-4 * wanted.max(), seed
        assert delivery["mu"] == pytest.approx(sum(field[1][-1] for field in fields(plan)))
        assert delivery["segments"] <= segments.get("max_segments", np.inf)
        dose = np.array(job["dose"]) @ result["fluence"]
        assert result["structures"]["T"]["mean"] == pytest.approx(dose[:20].mean())
        assert 45 < dose[:20].mean() < 70, seed
        for field, beam in zip(delivery["beams"], plan.BeamSequence, strict=True):
            point, stated = beam.ControlPointSequence[0], job["geometry"]["beamlets"]
            written = [point.PatientSupportAngle, point.BeamLimitingDeviceAngle, point.NominalBeamEnergy]
            wanted = [
                stated[name][field["beam"]] % 360 for name in ("couch_degrees", "collimator_degrees", "energies_mv")
            ]
            assert [*written, *point.IsocenterPosition] == pytest.approx(
                wanted + stated["isocenters_mm"][field["beam"]]
            )
        level = result["levels"][0]
        if level.get("lower_bound") is not None:
            assert level["lower_bound"] <= min(level["objective"], delivery["ideal"]["levels"][0]) + 1e-6


def test_rt_dose_lies_on_the_grid_and_names_its_plan(server, tmp_path):
    job, shape = random_job(1), (3, 5, 7)
    voxels = np.random.default_rng(0).permutation(70)[:40]
    grid = {"shape_zyx": shape, "spacing_mm": [2.5, 3, 4], "origin_mm": [-10, 20.5, -30]}
    patient = {"name": "Müller^Zoë", "id": "7", "frame_of_reference_uid": "1.2.3", "isocenter_mm": [1, -2, 3.5]}
    job["geometry"]["grid"] = grid | {"voxel_of_row": voxels.tolist()}
    del job["geometry"]["beamlets"]["isocenters_mm"]
    job["model"] |= {"patient": patient, "delivery": {"technique": "sliding_window", "mu_per_fluence": 80}}
    result = server.result(server.post("/v1/jobs", job))
    assert not [warning for warning in result["warnings"] if "placeholder" in warning or "calibrated" in warning]
    content = dicom(server, result, "dose")
    assert_valid(content, tmp_path / "dose.dcm")
    assert content == dicom(server, result, "dose")
    dose, plan = (pydicom.dcmread(io.BytesIO(dicom(server, result, part))) for part in ("dose", "plan"))
    wanted = np.zeros(shape)
    wanted.flat[voxels] = json.loads(server.curl(f"/v1/jobs/{result['job']}/dose"))["dose"]
    assert abs(dose.pixel_array * dose.DoseGridScaling - wanted).max() <= wanted.max() / 65535
    assert (dose.ImagePositionPatient, dose.PixelSpacing) == ([-30, 20.5, -10], [3, 4])
    assert (dose.GridFrameOffsetVector, dose.SliceThickness) == ([0, 2.5, 5], 2.5)
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
    assert (dose.PatientName, dose.FrameOfReferenceUID, dose.StudyInstanceUID) == (
        "Müller^Zoë",
        "1.2.3",
        plan.StudyInstanceUID,
    )
    assert plan.BeamSequence[0].ControlPointSequence[0].IsocenterPosition == [1, -2, 3.5]
    assert (plan.ApprovalStatus, plan.PlanIntent) == ("UNAPPROVED", "RESEARCH")


def test_solve_saves_a_plan_and_its_dose(phantom, tmp_path):
    model = read_json(phantom / "model.json") | {"delivery": {"technique": "step_and_shoot"}}
    (tmp_path / "model.json").write_text(json.dumps(model))
    command = [BINARY, "solve", phantom, tmp_path / "model.json", "--save", tmp_path / "plan.dcm"]
    done = subprocess.run([*command, "--save", tmp_path / "dose.dcm"], capture_output=True, check=False)
    result, plan = json.loads(done.stdout), pydicom.dcmread(tmp_path / "plan.dcm")
    assert_within_limits(plan, result["delivery"])
    assert any("placeholders" in warning for warning in result["warnings"])
    referenced = pydicom.dcmread(tmp_path / "dose.dcm").ReferencedRTPlanSequence[0]
    assert referenced.ReferencedSOPInstanceUID == plan.SOPInstanceUID
    ideal = result["delivery"]["ideal"]["goals"]
    assert all(goal["pass"] for goal, before in zip(result["goals"], ideal, strict=True) if before["pass"])


def test_pymedphys_reads_an_agility_plans_mu(server):
    job = random_job(2)
    job["model"]["delivery"] = {"technique": "sliding_window", "machine": "agility"}
    result = server.result(server.post("/v1/jobs", job))
    read = pymedphys.Delivery.from_dicom(pydicom.dcmread(io.BytesIO(dicom(server, result, "plan"))))
    assert read.monitor_units[-1] == pytest.approx(result["delivery"]["mu"])


def test_a_plan_refers_to_a_structure_set_and_has_the_prescription(server):
    job = random_job(0)
    job["model"]["delivery"] = {"technique": "step_and_shoot", "machine": {"name": "Linear_Accelerator_3"}}
    for uid in (None, "1.2.840.99.7"):
        job["model"]["patient"] = {"structure_set_uid": uid, "name": "Константинопольская^Александра^Владимировна"}
        result = server.result(server.post("/v1/jobs", job))
        plan, warnings = pydicom.dcmread(io.BytesIO(dicom(server, result, "plan"))), " ".join(result["warnings"])
        written = plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID
        assert plan.RTPlanGeometry == "PATIENT" and written == (uid or written) and written.is_valid
        assert ("structure_set_uid" in warnings) == (uid is None)
        assert [
            (each.DoseReferenceDescription, each.TargetPrescriptionDose) for each in plan.DoseReferenceSequence
        ] == [("T", 60)]
        assert plan.PatientName == job["model"]["patient"]["name"] and "cut to `Linear_Accelerat`" in warnings


def test_a_dose_of_one_slice_is_valid_and_its_placeholders_are_announced(server, tmp_path):
    job = random_job(0)
    job["geometry"]["grid"] = {"shape_zyx": [1, 5, 8], "spacing_mm": [2, 3, 4], "voxel_of_row": list(range(40))}
    result = server.result(server.post("/v1/jobs", job))
    assert_valid(dicom(server, result, "dose"), tmp_path / "dose.dcm")
    answer = server.curl(f"/v1/jobs/{result['job']}/dose?format=dicom", "-i")
    assert b"isodose-warning: the DICOM files have placeholders for `patient.id`" in answer
    for part in ("dose", "structures", "geometry", "model"):
        (tmp_path / f"{part}.json").write_text(json.dumps(job[part]))
    (tmp_path / "dose.dcm").unlink()
    command = [BINARY, "solve", tmp_path, tmp_path / "model.json", "--save", tmp_path / "dose.dcm"]
    assert "origin_mm" in " ".join(
        json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["warnings"]
    )


@pytest.mark.parametrize(
    ("machine", "mu_per_fluence", "technique"), [("hd120", 100, "SRS"), ("hd120", 50, None), ("agility", 100, None)]
)
def test_a_varian_field_of_over_1999_mu_is_marked_as_stereotactic(machine, mu_per_fluence, technique, tmp_path):
    beamlets = {"beam": [0], "x_mm": [0], "y_mm": [5], "width_mm": 10, "gantry_degrees": [0]}
    delivery = {"technique": "step_and_shoot", "machine": machine, "mu_per_fluence": mu_per_fluence}
    model = {"goals": [{"structure": "T", "goal": "Dmin >= 24 Gy"}], "fractions": 1, "delivery": delivery}
    isodose.solve([[1.0]], {"T": [0]}, model, {"beamlets": beamlets}, progress=False).save(tmp_path / "plan.dcm")
    assert pydicom.dcmread(tmp_path / "plan.dcm").BeamSequence[0].get("HighDoseTechniqueType") == technique
    assert_valid((tmp_path / "plan.dcm").read_bytes(), tmp_path / "checked.dcm")

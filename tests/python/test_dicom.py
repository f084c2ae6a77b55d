"""`plan_dicom` on TG-119 as pyRadPlan writes it, far from the origin, against dicompyler-core and dciodvfy."""

import io
import shutil
import subprocess
from pathlib import Path

import isodose
import numpy as np
import pydicom
import pydicom.dicomio
import pytest
from isodose import plan_dicom
from PIL import Image
from test_delivery import assert_valid

from client import BINARY

pytestmark = pytest.mark.filterwarnings("ignore:::pyRadPlan", "ignore:::dicompylercore")
ORIGIN_MM = (-731.5, 412.25, 1893.0)
MODEL = {
    "goals": [
        {"structure": "PTV", "goal": "D95% >= 50 Gy"},
        {"structure": "Core", "goal": "Dmean <= 30 Gy", "priority": 2},
    ],
    "aliases": {"PTV": ["OuterTarget"]},
    "prescription": {"PTV": 50},
    "fractions": 25,
}
COARSE = {"beams": [0, 120, (240, 20)], "beamlet_mm": 15, "grid_mm": 9, "progress": False}


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    from pyRadPlan import load_tg119
    from pyRadPlan.io import save_data

    folder, (ct, cst) = tmp_path_factory.mktemp("dicom"), load_tg119()
    for image in (ct.cube_hu, cst.ct_image.cube_hu, *(voi.mask for voi in cst.vois)):
        image.SetOrigin(ORIGIN_MM)
    save_data(ct=ct, cst=cst, file_name=str(folder), format="dcm")
    change(
        [folder / "RTSTRUCT.dcm"],
        lambda own: setattr(own.RTROIObservationsSequence[2], "RTROIInterpretedType", "EXTERNAL"),
    )
    return folder


@pytest.fixture
def copy(patient, tmp_path):
    return shutil.copytree(patient, tmp_path / "copy")


def change(files, edit):
    for file in files:
        edit(dataset := pydicom.dcmread(file))
        dataset.save_as(file)


def test_a_viewer_lays_the_plan_on_the_ct_and_finds_our_dvhs(patient, tmp_path, monkeypatch):
    events, options = [], {"beams": 5, "beamlet_mm": 10, "keep": tmp_path / "case"}
    result = plan_dicom(patient, MODEL, progress=events.append, **options)
    assert all(goal["pass"] for goal in result.goals) and "not clinical" in result.warnings[0]
    assert list(dict.fromkeys(event["stage"] for event in events)) == ["read", "beams", "dose", "plan"]
    assert not any("made-up" in warning or "placeholder" in warning for warning in result.warnings)

    result.save(tmp_path / "plan.dcm", tmp_path / "dose.dcm")
    ct, contours = (pydicom.dcmread(patient / name) for name in ("CT_0001.dcm", "RTSTRUCT.dcm"))
    plan, dose = (pydicom.dcmread(tmp_path / name) for name in ("plan.dcm", "dose.dcm"))
    for file in (plan, dose):
        assert_valid(Path(file.filename).read_bytes(), tmp_path / "checked.dcm")
        assert all(
            file[name].value == ct[name].value
            for name in ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID")
        )
    assert plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == contours.SOPInstanceUID
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID

    # dicompyler-core 0.5.6 asks for this by a name that pydicom 3 no longer has.
    monkeypatch.setattr(pydicom.dicomio, "read_file", pydicom.dcmread, raising=False)
    from dicompylercore import dvhcalc

    for roi, drawn in zip(contours.StructureSetROISequence, contours.ROIContourSequence, strict=True):
        theirs, ours = dvhcalc.get_dvh(contours, dose, roi.ROINumber), result.report["structures"][roi.ROIName]
        assert theirs.mean == pytest.approx(ours["mean"], abs=0.3), roi.ROIName
        curve = np.interp(result.dvh["dose"], theirs.bincenters, theirs.relative_volume.counts, right=0)
        assert np.abs(curve - result.dvh["structures"][roi.ROIName])[1:].max() < 5, roi.ROIName
        if roi.ROIName == "OuterTarget":
            points = np.concatenate([each.ContourData for each in drawn.ContourSequence]).reshape(-1, 3)
            isocentre = np.array(plan.BeamSequence[0].ControlPointSequence[0].IsocenterPosition)
            assert np.abs(isocentre - points.mean(0)).max() < 5

    assert "delivery" not in plan_dicom(patient, MODEL | {"delivery": None}, **COARSE).report
    other = plan_dicom(patient, MODEL, **options | COARSE)
    other.save(tmp_path / "plan.dcm")
    assert pydicom.dcmread(tmp_path / "plan.dcm").BeamSequence[-1].ControlPointSequence[0].PatientSupportAngle == 20


def test_holes_stay_holes_and_a_missing_body_is_made(copy):
    def edit(dataset):
        rois = dict(
            zip((roi.ROIName for roi in dataset.StructureSetROISequence), dataset.ROIContourSequence, strict=True)
        )
        inner = [pydicom.Dataset.from_json(each.to_json()) for each in rois["Core"].ContourSequence]
        for contour in rois["Core"].ContourSequence:
            points = np.reshape(contour.ContourData, (-1, 3))
            contour.ContourData = (points + (points - points.mean(0)) * 1.5).round(3).ravel().tolist()
        rois["Core"].ContourSequence.extend(inner)
        del rois["BODY"].ContourSequence

    def volumes():
        result = plan_dicom(copy, MODEL | {"delivery": None}, **COARSE)
        return {name: own["volume_cc"] for name, own in result.report["structures"].items()}, " ".join(result.warnings)

    before, said = volumes()
    change([copy / "RTSTRUCT.dcm"], edit)
    after, said_after = volumes()
    assert after["Core"] == pytest.approx((2.5**2 - 1) * before["Core"], rel=0.02)
    assert after["Body"] == pytest.approx(before["BODY"], rel=0.1)
    assert "made from the CT" in said_after and "made from the CT" not in said


@pytest.fixture
def c_shape(tmp_path):
    subprocess.run([BINARY, "demo", "--dicom", "--write", tmp_path / "c"], check=True)
    return tmp_path / "c"


ON_C_SHAPE = {name: value for name, value in MODEL.items() if name != "aliases"}


@pytest.mark.parametrize(("position", "signs"), [("FFS", (-1, 1, -1)), ("HFP", (-1, -1, 1)), ("FFP", (1, -1, -1))])
def test_a_phantom_that_lies_the_same_in_the_room_gets_the_same_plan_turned(c_shape, position, signs, tmp_path):
    # Strictly convex, so that there is one best plan. A search for goals or leaves may end in any of several.
    terms = [("lower_tail", "PTV", 50, 30), ("upper_tail", "PTV", 50, 30), ("upper_tail", "Body", 0, 1)]
    objectives = [dict(zip(("function", "structure", "dose", "weight"), term, strict=True)) for term in terms]
    model = {"objectives": objectives, "fractions": 25, "solver": {"gap": 1e-6}}

    def planned():
        options = COARSE | {"beams": [0, (100, 0, 30), (240, 8)]}
        plan_dicom(c_shape, model, **options).save(tmp_path / "plan.dcm")
        plan_dicom(c_shape, model | {"delivery": None}, **options).save(tmp_path / "dose.dcm")
        assert_valid((tmp_path / "plan.dcm").read_bytes(), tmp_path / "checked.dcm")
        plan, dose = (pydicom.dcmread(tmp_path / name) for name in ("plan.dcm", "dose.dcm"))
        return plan, dose.pixel_array * float(dose.DoseGridScaling)

    def turn(dataset):
        turned = lambda values: (np.reshape(values, (-1, 3)) * signs).ravel().tolist()  # noqa: E731
        for roi in dataset.get("ROIContourSequence", []):
            for contour in roi.ContourSequence:
                contour.ContourData = turned(contour.ContourData)
        if dataset.Modality == "CT":
            dataset.PatientPosition = position
            dataset.ImagePositionPatient = turned(dataset.ImagePositionPatient)
            dataset.ImageOrientationPatient = turned(dataset.ImageOrientationPatient)

    plan, dose = planned()
    change(c_shape.iterdir(), turn)
    other_plan, other = planned()
    assert other_plan.PatientSetupSequence[0].PatientPosition == position
    assert np.abs(other[:: signs[2], :: signs[1], :: signs[0]] - dose).max() < 0.002 * dose.max()
    for beams in zip(plan.BeamSequence, other_plan.BeamSequence, strict=True):
        first, second = (beam.ControlPointSequence[0] for beam in beams)
        angles = ("GantryAngle", "PatientSupportAngle", "BeamLimitingDeviceAngle")
        assert all(first[name].value == second[name].value for name in angles)
        assert np.allclose(np.multiply(first.IsocenterPosition, signs), second.IsocenterPosition)


@pytest.mark.parametrize("syntax", ["RLELossless", "JPEG2000Lossless", "DeflatedExplicitVRLittleEndian"])
def test_packed_pixels_give_the_same_dose(c_shape, syntax):
    def pack(dataset):
        if syntax.startswith("JPEG"):
            packed = io.BytesIO()
            Image.fromarray((dataset.pixel_array + 1000).astype("uint16")).save(packed, "JPEG2000", no_jp2=True)
            dataset.PixelData = pydicom.encaps.encapsulate([packed.getvalue()])
            dataset.PixelRepresentation, dataset.RescaleIntercept, dataset["PixelData"].VR = 0, -1000, "OB"
        elif syntax.startswith("RLE"):
            dataset.compress(pydicom.uid.RLELossless, generate_instance_uid=False)
        dataset.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)

    before = plan_dicom(c_shape, ON_C_SHAPE | {"delivery": None}, **COARSE | {"beams": 3}).dose
    change(c_shape.glob("ct-*"), pack)
    assert plan_dicom(c_shape, ON_C_SHAPE | {"delivery": None}, **COARSE | {"beams": 3}).dose == pytest.approx(
        before, abs=1e-3
    )


def test_helium_is_planned_robustly_through_a_range_shifter(c_shape, tmp_path):
    def to_the_skin(dataset):
        for contour in dataset.ROIContourSequence[2].ContourSequence:
            contour.ContourData = (np.reshape(contour.ContourData, (-1, 3)) - [0, 60, 0]).round(2).ravel().tolist()

    change([c_shape / "contours.dcm"], to_the_skin)
    model = {"goals": [{"structure": "Core", "goal": "D95% >= 20 Gy"}], "prescription": {"Core": 20}, "fractions": 10}
    options = {"radiation": "helium", "beams": [0], "setup_error_mm": 2, "range_error_percent": 3, "progress": False}
    result = plan_dicom(c_shape, model | {"physical_dose": True}, **options)
    result.save(tmp_path / "plan.dcm")
    assert_valid((tmp_path / "plan.dcm").read_bytes(), tmp_path / "checked.dcm")
    [beam] = pydicom.dcmread(tmp_path / "plan.dcm").IonBeamSequence
    assert result.goals[0]["pass"] and beam.NumberOfRangeShifters == 1


@pytest.mark.parametrize(
    ("options", "technique"),
    [
        ({"arcs": [{"from": 350, "to": 20}], "beams": None}, "vmat"),
        ({"radiation": "protons", "beams": [90]}, "spot_scanning"),
    ],
)
def test_arcs_and_protons(patient, options, technique, tmp_path):
    result = plan_dicom(patient, MODEL | {"hot_spot": None, "cold_spot": None}, **COARSE | options)
    assert result.report["delivery"]["technique"] == technique and result.goals[0]["pass"]
    result.save(tmp_path / "plan.dcm")
    assert_valid((tmp_path / "plan.dcm").read_bytes(), tmp_path / "checked.dcm")


def test_protons_have_an_rbe_of_1_1_and_so_has_their_kept_case(patient, tmp_path):
    model, options = (
        MODEL | {"delivery": None},
        COARSE | {"radiation": "protons", "beams": [90], "beamlet_mm": 7, "grid_mm": 5, "keep": tmp_path / "c"},
    )
    result = plan_dicom(patient, model, **options)
    assert result.dose == pytest.approx(1.1 * result.voxels("physical_dose")) and result.goals[0]["pass"]
    result.save(tmp_path / "dose.dcm", tmp_path / "physical_dose.dcm")
    weighted, physical = (pydicom.dcmread(tmp_path / name) for name in ("dose.dcm", "physical_dose.dcm"))
    assert (weighted.DoseType, physical.DoseType) == ("EFFECTIVE", "PHYSICAL") and "RBE 1.1" in weighted.DoseComment
    assert isodose.solve_files(tmp_path / "c", model, progress=False).report["rbe"] == 1.1
    assert "rbe" not in plan_dicom(patient, model | {"physical_dose": True}, **options).report
    variable = plan_dicom(patient, model | {"rbe": {"model": "mcnamara"}}, **options)
    assert any("0.05" in warning for warning in variable.warnings)


@pytest.mark.parametrize(
    "asking",
    [
        {"goals": [{"structure": "Core", "goal": "D95% >= 40 Gy"}]},
        {"constraints": [{"function": "min_dose", "structure": "Core", "at_least": 40}], "goals": MODEL["goals"][:1]},
    ],
)
def test_the_beams_are_aimed_at_a_target_that_has_no_prescription(patient, asking):
    alone, both = (plan_dicom(patient, MODEL | more | {"delivery": None}, **COARSE) for more in ({}, asking))
    assert len(both.fluence) > len(alone.fluence)


def setting(name, value):
    return lambda dataset: setattr(dataset, name, value)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda folder: (folder / "RTSTRUCT.dcm").unlink(), "no contours"),
        (lambda folder: change([folder / "RTSTRUCT.dcm"], setting("ROIContourSequence", [])), "no contours"),
        (lambda folder: change([folder / "RTSTRUCT.dcm"], setting("PatientID", "other")), "different patients"),
        (lambda folder: change(folder.glob("CT*"), setting("PatientPosition", "HFDL")), "HFDL"),
        (lambda folder: change(folder.glob("CT*"), setting("FrameOfReferenceUID", "1.2.3")), "frame of reference"),
        (lambda folder: change(folder.glob("CT_005?.dcm"), setting("SeriesInstanceUID", "1.2.3")), "missing"),
        (lambda folder: [file.unlink() for file in folder.glob("CT*")], "no CT"),
    ],
)
def test_a_folder_that_would_be_read_wrongly_is_refused(copy, spoil, words):
    spoil(copy)
    with pytest.raises(isodose.InputError, match=words):
        plan_dicom(copy, MODEL, **COARSE)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (MODEL | {"aliases": {}}, {}, "no structure `PTV`"),
        (MODEL | {"goals": MODEL["goals"][1:], "prescription": 50, "aliases": {}}, {}, "no target"),
        (MODEL | {"fractons": 1}, {}, "did you mean `fractions`"),
        (MODEL | {"patient": {"id": "other"}}, {}, "not that of the DICOM files"),
        (MODEL, {"beams": [[1, 2, 3, 4]]}, "`beams` is a count"),
        (MODEL, {"radiation": "helium"}, "needs an RBE"),
        (MODEL, {"arcs": 1, "radiation": "protons"}, "spot_scanning"),
    ],
)
def test_a_mistake_shows_before_any_dose_is_computed(patient, model, options, words):
    events = []
    with pytest.raises(isodose.InputError, match=words):
        plan_dicom(patient, model, **COARSE | options | {"progress": events.append})
    assert {event["stage"] for event in events} <= {"read", "beams"}

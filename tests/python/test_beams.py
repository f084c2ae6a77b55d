"""Whatever a planning tool says of a beam reaches the RT Plan, or is refused by name."""

import json

import h5py
import isodose
import numpy as np
import pydicom
import pytest
import scipy.io
import scipy.sparse as sp
import SimpleITK as sitk
from pyRadPlan import PhotonPlan, calc_dose_influence, generate_stf
from pyRadPlan.cst import StructureSet, create_voi
from pyRadPlan.ct import create_ct
from test_delivery import assert_valid, fields
from test_planners import deviation, grid, matrad, saved, solve, voi, warns  # noqa: F401

import writers

MODEL = {"objectives": [{"function": "conformity", "structure": "PTV", "dose": 44}]}
DELIVERED = MODEL | {"fractions": 1, "delivery": {"technique": "step_and_shoot"}}


def first_points(plan):
    return [beam.ControlPointSequence[0] for beam in plan.BeamSequence]


def planned(case, folder, model=DELIVERED):
    """The result and its RT Plan, or the refusal's text and None."""
    result = solve(case, saved(folder / "model.json", model), "--save", folder / "plan.dcm")
    return result, None if isinstance(result, str) else pydicom.dcmread(folder / "plan.dcm")


def seen_from_the_source(points, beam):
    """IEC 61217: the patient's points in the plane of the leaves, for a patient who lies head first and supine."""
    point = beam.ControlPointSequence[0]
    x, y, z = (points - np.array(point.IsocenterPosition, float)).T
    couch, gantry, collimator = np.radians(
        [point.PatientSupportAngle, point.GantryAngle, point.BeamLimitingDeviceAngle]
    )
    in_room = (x + 1j * z) * np.exp(1j * couch)
    in_gantry = (in_room.real - 1j * y) * np.exp(1j * gantry)
    seen = (in_gantry.real + 1j * in_room.imag) * np.exp(-1j * collimator)
    return seen * beam.SourceAxisDistance / (beam.SourceAxisDistance - in_gantry.imag)


def test_the_leaves_open_on_an_off_centre_target_with_a_turned_couch(tmp_path):
    def image(array):
        made = sitk.GetImageFromArray(array)
        made.SetSpacing((8.0, 8.0, 8.0))
        made.SetOrigin((100.0, -300.0, 500.0))
        return made

    body, target = np.zeros((2, 20, 20, 20), "u1")
    body[1:-1, 1:-1, 1:-1], target[13:16, 4:7, 12:15] = 1, 1
    centre = np.array([100, -300, 500]) + 8 * np.array([13, 5, 14])
    ct = create_ct(cube_hu=image(np.where(body, 0.0, -1000.0)))
    masks = {"PTV": ("TARGET", target), "Body": ("OAR", body)}
    vois = [create_voi(name=name, voi_type=kind, ct_image=ct, mask=image(mask)) for name, (kind, mask) in masks.items()]
    cst, pln, beams = StructureSet(ct_image=ct, vois=vois), PhotonPlan(machine="Generic"), []
    pln.prop_dose_calc = {"dose_grid": {"resolution": {"x": 8, "y": 8, "z": 8}}}
    for gantry, couch, width, isocenter in ((30, 40, 10, [170, -225, 575]), (250, 330, 5, [180, -220, 560])):
        pln.prop_stf = {"gantry_angles": [gantry], "couch_angles": [couch], "bixel_width": width}
        pln.prop_stf["iso_center"] = np.array([isocenter], float)
        beams += generate_stf(ct, cst, pln).beams
    stf = type(generate_stf(ct, cst, pln))(beams=beams)
    dose, structures, geometry = isodose.pyradplan.case(ct, cst, stf, calc_dose_influence(ct, cst, stf, pln))
    model = {"goals": [{"structure": "PTV", "goal": "D95% >= 57 Gy"}], "prescription": 60, "fractions": 30}
    model |= {"delivery": {"technique": "step_and_shoot", "max_segments": 2, "machine": "hd120"}}
    with pytest.raises(isodose.InputError, match="several isocentres"):
        isodose.solve(dose, structures, model | {"patient": {"isocenter_mm": [1, 2, 3]}}, geometry, progress=False)
    isodose.solve(dose, structures, model, geometry, progress=False).save(tmp_path / "plan.dcm")
    plan = pydicom.dcmread(tmp_path / "plan.dcm")
    assert len(plan.BeamSequence) == 2
    for beam, (_, _, tips, edges, (_, y_jaws)) in zip(plan.BeamSequence, fields(plan), strict=True):
        seen, (left, right), edges = seen_from_the_source(centre[None], beam)[0], tips[0], edges.clip(*y_jaws)
        areas = (right - left) * np.diff(edges)
        middle = np.average((left + right) / 2 + 1j * (edges[1:] + edges[:-1]) / 2, weights=areas)
        assert abs(seen) > 30 and 200 < areas.sum() < 2000 and abs(middle - seen) < 5


def beam_of_matrad(rays=1, **fields):
    ray = [{"rayPos_bev": np.array([5.0 * index, 0, 0]), "energy": 18.0} for index in range(rays)]
    stf = {"gantryAngle": 0.0, "bixelWidth": 5.0, "SAD": 800.0, "isoCenter": np.array([10.0, 10, 4])}
    return stf | {"ray": writers.cell(ray)} | fields


def test_matrads_beam_patient_and_study_carry_over(matrad, tmp_path):  # noqa: F811
    # Read from the CT's corner, this isocentre would lie on the hottest voxel. The offset shows matRad 3.1.
    dij = {"doseGrid": grid() | {"cubeCoordOffset": np.zeros(3)}, "beamNum": 1.0, "rayNum": 1.0}
    meta = {"PatientName": {"FamilyName": "Lee", "NameSuffix": "III"}, "PatientSex": "F", "StudyDate": "20210304"}
    ct = {"dicomMeta": meta | {"PatientBirthDate": "unknown", "StudyID": "S9"}}
    result, plan = planned(matrad(dij, stf=beam_of_matrad(), ct=ct), tmp_path)
    point = first_points(plan)[0]
    assert (point.IsocenterPosition, point.NominalBeamEnergy, plan.BeamSequence[0].SourceAxisDistance) == (
        [10, 10, 4],
        18,
        800,
    )
    assert (plan.PatientName, plan.PatientSex, plan.StudyDate, plan.StudyID) == ("Lee^^^^III", "F", "20210304", "S9")
    assert plan.PatientBirthDate == "" and warns(result, "`patient.birth_date`") and not warns(result, "isoCenter")
    assert warns(planned(matrad(dij | {"doseGrid": grid()}, stf=beam_of_matrad()), tmp_path)[0], "the CT's corner")


def test_what_matrad_says_and_leaves_cannot_do_is_refused(matrad, tmp_path):  # noqa: F811
    dij, says_hfs = {"beamNum": 1.0, "rayNum": 1.0}, DELIVERED | {"patient": {"position": "HFS"}}
    assert "4 rays" in planned(matrad(dij, stf=beam_of_matrad(rays=4)), tmp_path)[0]
    assert "couchAngle" in planned(matrad(dij, stf=beam_of_matrad(couchAngle=np.nan)), tmp_path)[0]
    for header in ("dicomMeta", "dicomInfo"):
        case = matrad(dij, stf=beam_of_matrad(), ct={header: {"PatientPosition": "HFP"}})
        assert "HFP" in planned(case, tmp_path, says_hfs)[0]


def test_uneven_slices_keep_their_places(matrad, tmp_path):  # noqa: F811
    uneven = grid(1, 1, 4) | {"z": np.array([10.0, 14, 22, 40])}
    solve(matrad({"doseGrid": uneven, "ctGrid": uneven}), "--save", tmp_path / "dose.dcm")
    assert_valid((tmp_path / "dose.dcm").read_bytes(), tmp_path / "dose.dcm")
    dose = pydicom.dcmread(tmp_path / "dose.dcm")
    assert (dose.ImagePositionPatient[2], dose.GridFrameOffsetVector) == (10, [0, 4, 12, 30])
    assert "unevenly spaced along z" in solve(tmp_path / "case.mat", "--save", tmp_path / "dose.nrrd")
    uneven = grid(4, 1, 1) | {"x": np.array([10.0, 14, 22, 40])}
    assert "along x" in solve(matrad({"doseGrid": uneven, "ctGrid": uneven}), "--save", tmp_path / "dose.dcm")


def test_a_structure_with_no_voxel_of_its_own_is_passed_over(matrad):  # noqa: F811
    inside, empty = (voi(name, [rows], [deviation(0)], "OAR", 2) for name, rows in (("Duct", [1]), ("Node", [])))
    result = solve(matrad(cst=[voi("PTV", [[1]], [deviation(44)]), inside, empty]))
    assert result["fluence"] == pytest.approx([44], abs=1e-3) and warns(result, "`Duct`") and warns(result, "`Node`")


def test_corts_couch_angle_is_that_in_the_name(tmp_path):
    case = tmp_path / "patient"
    case.mkdir()
    scipy.io.savemat(case / "Gantry72_Couch-30_D.mat", {"D": sp.csc_matrix(np.eye(2))})
    scipy.io.savemat(case / "Gantry72_Couch-30_BEAMINFO.mat", {"x": [0.0, 5.0], "y": [0.0, 0.0]})
    scipy.io.savemat(case / "PTV_VOILIST.mat", {"v": [1.0, 2.0]})
    result, plan = planned(case, tmp_path)
    assert [(point.GantryAngle, point.PatientSupportAngle) for point in first_points(plan)] == [(72, 330)]
    assert warns(result, "5 apart; that was read as mm")
    scipy.io.savemat(case / "Gantry72_Couch-30_BEAMINFO.mat", {"x": [0.0, 0.5], "y": [0.0, 0.0]})
    assert "send their positions in mm" in planned(case, tmp_path)[0]


def test_portpys_beams_carry_over(tmp_path):
    case = tmp_path / "patient"
    writers.portpy(case, sp.csr_matrix(np.eye(2)), {"PTV": [0, 1]}, 1)
    file = next(case.glob("Beams/*_MetaData.json"))
    places = {"position_x_mm": [0.0, 5.0], "position_y_mm": [0.0, 0.0], "width_mm": [5.0, 5.0], "height_mm": [5.0, 5.0]}
    with h5py.File(case / "Beams/places.h5", "w") as store:
        store.update(places | {"halved": [5.0, 2.5]})
    beam = json.loads(file.read_text()) | {"beamlets": {f"{name}_File": f"places.h5/{name}" for name in places}}
    beam |= {"gantry_angle": 0, "couch_angle": 10, "collimator_angle": 90, "energy_MV": "10X", "SAD_mm": 900}
    saved(file, beam | {"iso_center": {"x_mm": 1, "y_mm": -2, "z_mm": 3}})
    plan = planned(case, tmp_path)[1]
    point = first_points(plan)[0]
    assert (point.PatientSupportAngle, point.BeamLimitingDeviceAngle, point.NominalBeamEnergy) == (10, 90, 10)
    assert (point.IsocenterPosition, plan.BeamSequence[0].SourceAxisDistance) == ([1, -2, 3], 900)
    saved(file, beam | {"energy_MV": "6FFF"})
    assert "energy_MV" in planned(case, tmp_path)[0]
    saved(file, beam | {"beamlets": beam["beamlets"] | {"height_mm_File": "places.h5/halved"}})
    assert "sides of 5 and 2.5 mm" in planned(case, tmp_path)[0]
    saved(file, beam)
    saved(case / "CT_MetaData.json", {"direction": [-1, 0, 0, 0, -1, 0, 0, 0, 1]})
    assert "direction" in planned(case, tmp_path)[0]

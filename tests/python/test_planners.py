"""Whatever in a matRad, pyRadPlan or PortPy file changes the dose or a goal is applied, refused or warned of."""

import io
import json
import subprocess

import h5py
import numpy as np
import pydicom
import pytest
import scipy.io
import scipy.ndimage
import scipy.sparse as sp

import writers
from client import BINARY


def solve(*arguments):
    """The result, or the error's text."""
    done = subprocess.run([BINARY, "solve", *arguments], capture_output=True, text=True, check=False)
    assert done.returncode in (0, 2, 3), done.stderr
    return done.stderr if done.returncode == 2 else json.loads(done.stdout)


def saved(path, document):
    path.write_text(json.dumps(document))
    return path


def warns(result, words):
    return any(words in warning for warning in result["warnings"])


def grid(nx=2, ny=2, nz=1, mm=(10.0, 10.0, 4.0)):
    axes = {axis: np.arange(count) * step for axis, count, step in zip("xyz", (nx, ny, nz), mm, strict=True)}
    return axes | {"resolution": dict(zip("xyz", mm, strict=True)), "dimensions": [ny, nx, nz]}


def column(*doses):
    return sp.csc_matrix(np.array(doses, float)[:, None])


def deviation(dose, **fields):
    return {"className": "DoseObjectives.matRad_SquaredDeviation", "parameters": writers.cell([dose]), **fields}


def voi(name, contours, terms=(), kind="TARGET", priority=1):
    cells = [np.array(contour, float)[:, None] for contour in contours]
    return [0, name, kind, writers.cell(cells, len(cells)), {"Priority": priority}, writers.cell(list(terms))]


@pytest.fixture(params=[scipy.io.savemat, writers.save_v73], ids=["v7", "v7.3"])
def matrad(request, tmp_path):
    """By default one beamlet gives the four voxels 1, 0.5, 0.25 and 0 Gy, and the first should get 44 Gy."""

    def write(dij=None, pln=None, cst=None, **more):
        rows = cst or [voi("PTV", [[1]], [deviation(44)])]
        variables = {
            "dij": {"physicalDose": writers.cell([column(1, 0.5, 0.25, 0)]), "doseGrid": grid(), "ctGrid": grid()},
            "cst": writers.cell([cell for row in rows for cell in row], 6),
            "pln": {"numOfFractions": 4} | (pln or {}),
        }
        variables["dij"] |= dij or {}
        request.param(tmp_path / "case.mat", variables | more)
        return tmp_path / "case.mat"

    return write


LINEAR_QUADRATIC = {name: writers.cell([column(1, 1, 1, 1)]) for name in ("mAlphaDose", "mSqrtBetaDose")}


@pytest.mark.parametrize(
    ("dij", "pln", "rbe"),
    [
        ({"RBE": 2.0}, {}, 2.0),
        ({}, {"radiationMode": "protons", "bioModel": "constRBE"}, 1.1),
        ({}, {"radiationMode": "protons", "bioModel": {"model": "constRBE"}}, 1.1),
        ({}, {"radiationMode": "protons", "propOpt": {"bioOptimization": "const_RBExD"}}, 1.1),
        ({"RBE": 1.1}, {"propOpt": {"quantityOpt": "physicalDose"}}, None),
        ({"alphaDose": 0, "sqrtBetaDose": 0}, {"radiationMode": "protons"}, None),
        ({"RBE": 1.1}, {"radiationMode": "protons", "bioModel": "none"}, None),
        ({}, {"radiationMode": "carbon", "bioModel": "none"}, None),
        (LINEAR_QUADRATIC, {"radiationMode": "carbon", "bioModel": "none"}, None),
        (LINEAR_QUADRATIC, {"radiationMode": "protons", "bioModel": "constRBE"}, 1.1),
        ({}, {"radiationMode": "photons", "propOpt": {"quantityOpt": "RBExDose"}}, None),
    ],
)
def test_a_constant_rbe_is_applied_and_labelled(matrad, dij, pln, rbe):
    result = solve(matrad(dij, pln))
    assert result["fluence"] == pytest.approx([44 / (rbe or 1)], abs=1e-3)
    assert (result.get("rbe"), "Gy(RBE)" in result["units"]["dose"]) == (rbe, rbe is not None)


def test_matrads_dose_file_keeps_physical_and_weighted_dose_apart(matrad, server):
    job = server.result(server.upload("/v1/jobs", [("case", matrad({"RBE": 1.1}))]))["job"]
    dose = scipy.io.loadmat(io.BytesIO(server.curl(f"/v1/jobs/{job}/dose?format=mat")))
    assert [dose["physicalDose"][0, 0], dose["RBExDose"][0, 0]] == pytest.approx([10, 11], abs=1e-3)


@pytest.mark.parametrize(
    ("dij", "pln"),
    [
        ({"mAlphaDose": writers.cell([column(1, 1, 1, 1)])}, {}),
        ({"alphaDose": column(1, 1, 1, 1), "quantities": "physical_dose"}, {"radiationMode": "carbon"}),
        ({}, {"bioModel": "MCN"}),
        ({}, {"propOpt": {"quantityOpt": "BED"}}),
    ],
)
def test_a_variable_rbe_that_cannot_be_applied_is_refused_unless_physical_dose_is_asked_for(matrad, tmp_path, dij, pln):
    case = matrad(dij, pln)
    for model in ({}, {"goals": [{"structure": "PTV", "goal": "Dmin >= 44 Gy"}]}):
        assert "variable RBE" in solve(case, saved(tmp_path / "model.json", model))
        result = solve(case, saved(tmp_path / "model.json", model | {"physical_dose": True}))
        assert result["fluence"] == pytest.approx([44], abs=0.05) and warns(result, "variable RBE")


def test_photons_in_bed_are_refused_by_that_name(matrad, tmp_path):
    case = matrad(pln={"radiationMode": "photons", "bioModel": "none", "propOpt": {"quantityOpt": "BED"}})
    assert "BED" in solve(case) and "RBE" not in solve(case)
    own = solve(case, saved(tmp_path / "model.json", {"goals": [{"structure": "PTV", "goal": "Dmin >= 44 Gy"}]}))
    assert own["fluence"] == pytest.approx([44], abs=0.05) and own["warnings"] == []


def test_an_ignored_structure_has_no_terms_but_takes_its_voxels(matrad):
    cst = [voi("Old", [[1]], [deviation(5)], "IGNORED"), voi("PTV", [[1, 2]], [deviation(44)], priority=2)]
    result = solve(matrad(cst=cst))
    assert result["fluence"] == pytest.approx([88], abs=1e-3) and warns(result, "`Old` were not applied")


def test_in_pyradplan_a_structure_without_terms_takes_voxels_too(matrad):
    cst = [voi("Cord", [[1]], kind="OAR"), voi("Ring", [[1, 2]], [deviation(44)], "HELPER", priority=2)]
    assert solve(matrad({"quantities": "physical_dose"}, cst=cst))["fluence"] == pytest.approx([88], abs=1e-3)


def test_scenarios_weigh_as_their_probabilities(matrad):
    dij = {"physicalDose": writers.cell([column(1, 0, 0, 0), np.zeros((0, 0)), column(0.5, 0, 0, 0)], 3)}
    cst = [voi("PTV", [[1]], [deviation(40, robustness="STOCH"), deviation(20, robustness="none")])]
    # 0.3 (x - 40)² + 0.2 (x/2 - 40)² + (x - 20)²
    result = solve(matrad(dij, {"multScen": {"scenProb": [0.3, 0.2]}}, cst))
    assert result["fluence"] == pytest.approx([36 / 1.35], abs=0.01)
    assert warns(solve(matrad(dij, cst=cst)), "equal weights")


def test_ct_phases_are_planned_on_their_own_contours_or_refused(matrad):
    dij = {"physicalDose": writers.cell([column(1, 0.1, 0, 0), column(0.1, 0.5, 0, 0)])}
    cst = [voi("PTV", [[1], [2]], [deviation(44, robustness="STOCH")])]
    first = solve(matrad(dij, cst=cst))
    assert first["fluence"] == pytest.approx([44], abs=1e-3) and warns(first, "2 CT phases")
    assert solve(matrad(dij, {"propOpt": {"scen4D": 2}}, cst))["fluence"] == pytest.approx([88], abs=1e-3)
    assert "CT phases 1, 2" in solve(matrad(dij, {"propOpt": {"scen4D": "all"}}, cst))


@pytest.mark.parametrize(("is_bound", "least", "most", "fluence"), [(1, 0, 3, 24), (1, 7, 9, 56), (0, 0, 3, 44)])
def test_mu_bounds_hold_in_each_fraction(matrad, is_bound, least, most, fluence):
    dij = {"minMU": least, "maxMU": most, "numParticlesPerMU": 2e6}
    assert solve(matrad(dij, {"propOpt": {"boundMU": is_bound}}))["fluence"] == pytest.approx([fluence], abs=0.02)


def test_volumes_count_a_single_slice_and_what_is_off_the_dose_grid(matrad):
    cst = [voi("PTV", [[1]], [deviation(44)]), voi("Lung", [[2, 6, 10, 11]], kind="OAR")]
    result = solve(matrad({"ctGrid": grid(nz=3)}, cst=cst))
    lung = result["structures"]["Lung"]
    assert [result["structures"]["PTV"]["volume_cc"], lung["volume_cc"]] == pytest.approx([0.4, 1.6])
    assert [lung["mean"], lung["D50"]] == pytest.approx([5.5, 0], abs=1e-3) and warns(result, "`Lung`")


@pytest.mark.parametrize(("nx", "ny"), [(4, 3), (2, 5)])
def test_pyradplans_order_on_an_oblong_grid(matrad, nx, ny):
    ix, iy, doses = 1, 1, np.zeros(nx * ny)
    flat = ix + nx * iy
    doses[flat // ny + nx * (flat % ny)] = 0.5
    oblong = grid(nx, ny) | {"dimensions": [nx, ny, 1]}
    dij = {"physicalDose": writers.cell([column(*doses)]), "doseGrid": oblong, "ctGrid": oblong}
    cst = [voi("PTV", [[1 + iy + ny * ix]], [deviation(44)])]
    assert solve(matrad(dij | {"quantities": "dose"}, cst=cst))["fluence"] == pytest.approx([88], abs=1e-3)
    assert "order of the matrix's rows is not clear" in solve(matrad(dij, cst=cst))


SHAPE = (5, 9, 12)


def box(z, y, x):
    mask = np.zeros(SHAPE, bool)
    mask[z, y, x] = True
    return mask


MASKS = {
    "PTV": box(2, slice(3, 6), slice(2, 5)),
    "LUNG": box(slice(1, 4), slice(2, 7), slice(4, 12)),
    "LENS": box(0, 0, 1),
    "BODY": box(slice(None), slice(0, 8), slice(1, None)),
}
# The last two CT voxels along x are outside the calculation box. Dose falls by 6 Gy from one row to the next.
ROW_OF_VOXEL = np.broadcast_to(np.where(np.arange(12) < 10, np.arange(12) // 2, -1), SHAPE)
CT_DOSE = np.where(ROW_OF_VOXEL < 0, 0, 60 - 6 * ROW_OF_VOXEL)
VOXEL_CC = 0.1 * 0.1 * 0.2


@pytest.fixture
def portpy(tmp_path):
    folder = tmp_path / "patient"
    writers.portpy(folder, sp.csr_matrix(1 - 0.1 * np.arange(5.0)[:, None]), dict.fromkeys(MASKS, [0]), 1)
    with h5py.File(folder / "OptimizationVoxels_Data.h5", "w") as file:
        file["ct_to_dose_voxel_map"] = ROW_OF_VOXEL
    with h5py.File(folder / "StructureSet_Data.h5", "w") as file:
        file.update({name: mask.astype("u1") for name, mask in MASKS.items()})
    about = json.loads((folder / "OptimizationVoxels_MetaData.json").read_text())
    saved(folder / "OptimizationVoxels_MetaData.json", about | {"ct_voxel_resolution_xyz_mm": [1, 1, 2]})
    fixed = {"objectives": [{"function": "mean_dose", "structure": "PTV"}], "variables": {"min": 60, "max": 60}}

    def judge(kind, parameters, constraints):
        criterion = {"type": kind, "parameters": {"structure_name": "LUNG"} | parameters, "constraints": constraints}
        criteria = {"pres_per_fraction_gy": 2, "num_of_fractions": 30.0, "criteria": [criterion]}
        return solve(folder, saved(tmp_path / "model.json", fixed), "--goals", saved(tmp_path / "goals.json", criteria))

    return judge


@pytest.mark.parametrize(
    ("kind", "parameters", "constraints", "value", "passes"),
    [
        ("mean_dose", {}, {"limit_dose_gy": 32}, 31.5, True),
        ("dose_volume_V", {"dose_gy": 20}, {"limit_volume_perc": 90}, 75, True),
        ("dose_volume_V", {"dose_gy": 40, "coldest": True}, {"limit_volume_cc": 0.2}, 0.12, False),
        # D is linear between the lung's four equal parts, at 48, 42, 36 and 0 Gy.
        ("dose_volume_D", {"volume_perc": 20, "coldest": True}, {"limit_dose_gy": 25}, 21.6, True),
        ("dose_volume_D", {"volume_perc": 40}, {"limit_dose_perc": 60, "bound_type": "lower"}, 68, True),
        ("max_dose", {}, {"limit_dose_gy": "(prescription_gy - 20) * 1.1", "goal_dose_gy": -1}, 48, False),
    ],
)
def test_portpy_criteria_mean_what_they_do_in_portpy(portpy, kind, parameters, constraints, value, passes):
    result = portpy(kind, parameters, constraints)
    assert [(goal["value"], goal["pass"]) for goal in result["goals"]] == [(pytest.approx(value), passes)]
    assert warns(result, "`goal_dose_gy`") == ("goal_dose_gy" in constraints)


def test_a_criterion_on_more_than_the_organ_is_passed_over(portpy):
    result = portpy("dose_volume_D", {"structure_name": "LENS", "volume_cc": 1}, {"limit_dose_gy": 5})
    assert result["goals"] == [] and warns(result, "`LENS` is only 0.002 cc")


def test_definitions_are_worked_out_on_the_ct_masks(portpy):
    # 2 mm is two voxels across and one slice: a layer in three dimensions, then one within the slices.
    solid = scipy.ndimage.generate_binary_structure(3, 2)
    flat = solid & (np.arange(3) == 1)[:, None, None]
    grown = scipy.ndimage.binary_dilation(scipy.ndimage.binary_dilation(MASKS["PTV"], solid), flat)
    shrunk = scipy.ndimage.binary_erosion(scipy.ndimage.binary_erosion(MASKS["LUNG"], solid), flat)
    for definition, mask in [("LUNG - (PTV + 2)", MASKS["LUNG"] & ~grown), ("PTV + 2", grown), ("LUNG - 2", shrunk)]:
        result = portpy("mean_dose", {"structure_name": "NEW", "structure_def": definition}, {"limit_dose_gy": 20})
        inside, found = mask & MASKS["BODY"], result["structures"]["NEW"]
        assert [found["volume_cc"], found["mean"]] == pytest.approx([inside.sum() * VOXEL_CC, CT_DOSE[inside].mean()])


@pytest.mark.parametrize("isocenter", [[-200, -100, 50], [10, 10, 4]], ids=["from 3.1", "before 3.1"])
def test_a_dicom_plan_takes_the_patient_and_setup_from_the_file(matrad, tmp_path, isocenter):
    moved = grid()
    moved |= {axis: moved[axis] + start for axis, start in zip("xyz", (-200, -100, 50), strict=True)}
    dij = {"doseGrid": moved, "ctGrid": moved, "beamNum": 1.0, "rayNum": 1.0}
    stf = {"gantryAngle": -90.0, "couchAngle": 10.0, "bixelWidth": 5.0, "isoCenter": np.array(isocenter, float)}
    meta = {"PatientName": {"FamilyName": "Test", "GivenName": "Case"}, "FrameOfReferenceUID": "1.2.3"}
    more = {"stf": stf | {"ray": {"rayPos_bev": np.zeros(3)}}, "ct": {"dicomMeta": meta, "cube": np.ones((9, 9))}}
    model = {"objectives": [{"function": "conformity", "structure": "PTV", "dose": 44}]}
    model = saved(tmp_path / "model.json", model | {"delivery": {"technique": "step_and_shoot"}})
    solve(matrad(dij, {"machine": "Linac 2"}, **more), model, "--save", tmp_path / "plan.dcm")
    plan = pydicom.dcmread(tmp_path / "plan.dcm")
    beam, point = plan.BeamSequence[0], plan.BeamSequence[0].ControlPointSequence[0]
    assert (plan.PatientName, plan.FrameOfReferenceUID, beam.TreatmentMachineName) == ("Test^Case", "1.2.3", "Linac 2")
    assert (point.IsocenterPosition, point.GantryAngle, point.PatientSupportAngle) == ([-200, -100, 50], 270, 10)
    assert plan.FractionGroupSequence[0].NumberOfFractionsPlanned == 4
    assert "protons" in solve(matrad(dij, {"radiationMode": "protons"}, **more), model)


@pytest.mark.parametrize(
    ("dij", "pln", "words"),
    [
        ({"mLETDose": writers.cell([column(1, 1)])}, {}, "`dij.mLETDose` does not have the shape"),
        ({}, {"propOpt": {"boundMU": 1}}, "`pln.propOpt.boundMU` is set"),
        (
            {"physicalDose": writers.cell([column(1, 0, 0, 0)] * 2, 2)},
            {"multScen": {"scenProb": 1}},
            "scenario_weights",
        ),
    ],
)
def test_what_the_file_asks_for_and_cannot_have_is_refused(matrad, dij, pln, words):
    assert words in solve(matrad(dij, pln, [voi("PTV", [[1]], [deviation(44, robustness="STOCH")])]))


def test_volumes_follow_an_uneven_grid_and_are_unknown_without_a_thickness(matrad, tmp_path):
    uneven = grid(1, 1, 4) | {"z": np.array([0.0, 2, 4, 10])}
    cst = [voi("PTV", [[1]], [deviation(44)]), voi("Low", [[3, 4]], kind="OAR")]
    case = matrad({"doseGrid": uneven, "ctGrid": uneven}, cst=cst)
    low = solve(case)["structures"]["Low"]
    assert [low["volume_cc"], low["mean"]] == pytest.approx([1.0, 0.4 * 11], abs=1e-3)
    margin = {"structures": {"PRV": {"margin": {"structure": "Low", "mm": 5}}}}
    assert "evenly spaced" in solve(case, saved(tmp_path / "model.json", margin))

    flat = {name: value for name, value in grid().items() if name != "resolution"}
    case = matrad({"doseGrid": flat, "ctGrid": flat})
    assert "volume_cc" not in solve(case)["structures"]["PTV"]
    in_cc = {"goals": [{"structure": "PTV", "goal": "D0.01cc >= 44 Gy"}]}
    assert "`resolution`" in solve(case, saved(tmp_path / "model.json", in_cc))

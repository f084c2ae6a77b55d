"""docs/tutorial.md as written, and the stand-in for pyRadPlan's optimiser. `DRAW=1` renews the pictures."""

import os
import re
import shutil
import subprocess

import numpy as np
import pydicom
import pytest

from client import BINARY, ROOT

pytestmark = pytest.mark.filterwarnings("ignore:::pyRadPlan")


def python_in(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    folder, names = tmp_path_factory.mktemp("tutorial"), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for block in python_in("docs/tutorial.md"):
            exec(block, names)
    if os.environ.get("DRAW"):
        for picture in folder.glob("*.png"):
            shutil.copy(picture, ROOT / "docs/tutorial")
    return names | {"folder": folder}


def test_the_tutorial_goes_as_it_says(tutorial):
    first, second, delivered = (tutorial[name] for name in ("first", "second", "delivered"))
    assert [goal["verdict"] for goal in first.goals] == ["met", "met", "missed"] and first.goals[2]["out_of_reach"]
    assert all(goal["pass"] for goal in second.goals + delivered.goals)
    assert all(goal["pass"] for goal in tutorial["arcs"].goals) and len(tutorial["arcs"].arcs) == 2
    assert np.allclose(tutorial["dose"] @ delivered.fluence, delivered.dose, atol=1e-3)
    assert len(pydicom.dcmread(tutorial["folder"] / "plan.dcm").BeamSequence) == len(tutorial["stf"].beams)
    drawn, shown = (
        sorted(path.name for path in each.glob("*.png")) for each in (tutorial["folder"], ROOT / "docs/tutorial")
    )
    assert drawn == shown


def test_the_stand_in_reaches_its_objective_as_pyradplan_counts_it(tutorial):
    from isodose.pyradplan import fluence_optimization
    from pyRadPlan.optimization import objectives as kinds

    ct, cst, stf, dij, pln = (tutorial[name] for name in ("ct", "cst", "stf", "dij", "pln"))
    core, target = (next(voi for voi in cst.vois if voi.name == name) for name in ("Core", "OuterTarget"))
    core.objectives += [kinds.MeanDose(d_ref=5, f_diff="linear"), kinds.EUD(k=0.25), kinds.MeanDose(priority=0.1)]
    target.objectives += [kinds.SquaredUnderdosing(d_min=49, priority=100)]
    weights = fluence_optimization(ct, cst, stf, dij, pln, opt_info=(info := {}))
    assert weights.shape == (dij.total_num_of_bixels,) and info["result_info"]["outcome"] == "optimal"

    dose = dij.get_result_arrays_from_intensity(weights)["physical_dose"]
    vois = cst.apply_overlap_priorities().resample_on_new_ct(ct.resample_to_grid(dij.dose_grid)).vois
    terms = ((kinds.get_objective(term), dose[voi.indices_numpy]) for voi in vois for term in voi.objectives)
    theirs = sum(term.priority * term.compute_objective(values) for term, values in terms)
    assert np.isclose(theirs, info["result_info"]["levels"][0]["objective"], rtol=1e-4)

    target.objectives.append(kinds.DoseUniformity())
    with pytest.raises(ValueError, match="Dose Uniformity"):
        fluence_optimization(ct, cst, stf, dij, pln)


def test_the_stand_in_plans_carbon_in_rbe_weighted_dose():
    from isodose.pyradplan import fluence_optimization
    from pyRadPlan import load_tg119
    from pyRadPlan.optimization.objectives import get_objective

    from make_cases import Recipe, influence

    ct, cst = load_tg119()
    stf, dij, pln = influence(ct, cst, Recipe(None, 1, 15, 10, radiation="carbon"))
    weights = fluence_optimization(ct, cst, stf, dij, pln, opt_info=(info := {}))
    dose = dij.get_result_arrays_from_intensity(weights)["rbe_x_dose"]
    vois = cst.apply_overlap_priorities().resample_on_new_ct(ct.resample_to_grid(dij.dose_grid)).vois
    terms = ((get_objective(term), dose[voi.indices_numpy]) for voi in vois for term in voi.objectives)
    theirs = sum(term.priority * term.compute_objective(values) for term, values in terms)
    assert np.isclose(theirs, info["result_info"]["levels"][0]["objective"], rtol=1e-4)


def test_the_readme_call(capsys):
    exec(python_in("README.md")[0], {})
    assert capsys.readouterr().out.startswith("optimal")


def test_the_tutorials_commands_plan_from_dicom(tmp_path):
    [commands] = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    settings = {"PATH": f"{BINARY.parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        ["sh", "-ec", commands], cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode == 0 and "3 of 3 goals are met" in done.stdout and "not clinical" in done.stderr, (
        done.stdout + done.stderr
    )
    assert all(
        stage in done.stderr for stage in ("reading the CT", "placing the beams", "computing the dose", "iteration")
    )
    assert len(pydicom.dcmread(tmp_path / "plan/plan.dcm").BeamSequence) == 7

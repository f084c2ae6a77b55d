"""Variable RBE, LET, spots and voxelwise worst cases, against NumPy, SciPy and pydicom."""

import io
import itertools
import json

import isodose
import numpy as np
import pydicom
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse as sp
from test_delivery import assert_valid

ROWS, LAYERS, PLACES = 48, 4, 5
STRUCTURES = {"T": list(range(16)), "O": list(range(16, 32)), "Body": list(range(ROWS))}
COVER = {"function": "conformity", "structure": "T", "dose": 60, "weight": 10}
SPARE = {"function": "eud_power", "structure": "O"}
GOALS = [
    {"structure": "T", "goal": "D95% >= 57 Gy"},
    {"structure": "O", "goal": "Dmean <= 45 Gy", "priority": 2},
    {"structure": "O", "goal": "Dmax <= 260 Gy·keV/µm", "quantity": "let_dose", "priority": 3},
]
SCANNED = {"technique": "spot_scanning", "min_spot_mu": 0.2}


class Ions:
    """Two beams of spots in layers, and two tissues."""

    def __init__(self, seed=0, radiation="carbon"):
        random = np.random.default_rng(seed)
        beam, layer, place = np.array(list(itertools.product(range(2), range(LAYERS), range(PLACES)))).T
        self.dose = random.random((ROWS, len(beam))) ** 5 * np.where(np.arange(ROWS) < 16, 1, 0.4)[:, None]
        self.let = self.dose * random.uniform(1, 9, self.dose.shape)
        self.alpha_x, self.beta_x = np.where(np.arange(ROWS) < 16, [[0.5], [0.05]], [[0.1], [0.04]])
        self.alpha = self.dose * self.alpha_x[:, None] * random.uniform(1.2, 4, self.dose.shape)
        self.root = self.dose * np.sqrt(self.beta_x)[:, None] * random.uniform(0.7, 1, self.dose.shape)
        spots = {"beam": beam, "x_mm": 5.0 * (place % 3), "y_mm": 5.0 * (place // 3), "energy_mev": 100.5 + 7 * layer}
        self.geometry = {
            "beamlets": spots | {"width_mm": 5, "gantry_degrees": [30, 270], "couch_degrees": [0, 10]},
            "grid": {"shape_zyx": [3, 4, 4], "spacing_mm": [5] * 3, "voxel_of_row": list(range(ROWS))},
            "radiation": radiation,
            "alpha_x": self.alpha_x,
            "beta_x": self.beta_x,
        }
        self.matrices = {"let_dose": self.let}
        if radiation == "carbon":
            self.matrices |= {"alpha_dose": self.alpha, "sqrt_beta_dose": self.root}

    def solve(self, model, solver=isodose, **options):
        options = {"matrices": self.matrices, "progress": False} | options
        return solver.solve(self.dose, STRUCTURES, model, self.geometry, **options)

    def effect(self, fluence, fractions, model="linear_quadratic"):
        """Of one fraction."""
        w, ax, bx = fluence / fractions, self.alpha_x, self.beta_x
        dose, let = self.dose @ w, self.let @ w
        linear, root = {
            "linear_quadratic": (self.alpha @ w, self.root @ w),
            "mcnamara": (
                0.999064 * ax * dose + 0.35605 * bx * let,
                1.1012 * bx**0.5 * dose - 0.0038703 * ax**0.5 * let,
            ),
            "wedenberg": (ax * dose + 0.434 * bx * let, bx**0.5 * dose),
        }[model]
        return linear + root**2

    def weighted(self, fluence, fractions, model="linear_quadratic"):
        gamma = self.alpha_x / (2 * self.beta_x)
        return fractions * (np.sqrt(gamma**2 + self.effect(fluence, fractions, model) / self.beta_x) - gamma)


def objective(dose):
    return 10 * np.mean((dose[:16] - 60) ** 2) + np.mean(dose[16:32] ** 2)


def refusal(call):
    with pytest.raises(isodose.InputError) as caught:
        call()
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "fractions"), [("linear_quadratic", 1), ("linear_quadratic", 20), ("mcnamara", 30), ("wedenberg", 5)]
)
def test_every_dose_is_numpys_and_the_plan_is_as_good_as_scipys(name, fractions):
    ions = Ions(fractions, "carbon" if name == "linear_quadratic" else "protons")
    rbe = {} if name == "linear_quadratic" else {"rbe": {"model": name}}
    result = ions.solve({"objectives": [COVER, SPARE], "fractions": fractions, "goals": GOALS[:1]} | rbe)
    x, report = result.fluence, result.report
    dose, physical = ions.weighted(x, fractions, name), ions.dose @ x
    assert result.dose == pytest.approx(dose, rel=1e-10) and report["units"]["dose"].startswith("Gy(RBE)")
    assert result.voxels("physical_dose") == pytest.approx(physical, rel=1e-12)
    assert result.voxels("effect") == pytest.approx(fractions * ions.effect(x, fractions, name), rel=1e-10)
    assert result.voxels("let") == pytest.approx(ions.let @ x / physical, rel=1e-12)
    assert report["goals"][0]["value"] == pytest.approx(np.percentile(dose[:16], 5))
    assert report["physical_dose"]["O"]["mean"] == pytest.approx(physical[16:32].mean())
    assert report["structures"]["O"]["dose_averaged_let"] == pytest.approx(
        (ions.let @ x)[16:32].sum() / physical[16:32].sum()
    )
    peer = scipy.optimize.minimize(
        lambda x: objective(ions.weighted(x, fractions, name)), np.ones(len(x)), bounds=[(0, None)] * len(x)
    )
    [level] = report["levels"]
    assert level["objective"] == pytest.approx(objective(dose)) and level["objective"] <= 1.002 * peer.fun
    assert 0 <= level["lower_bound"] <= peer.fun and result.outcome == "feasible"


def test_tissues_are_given_by_structure_and_physical_dose_keeps_its_meaning():
    ions, model = Ions(radiation="protons"), {"objectives": [COVER, SPARE], "fractions": 30}
    del ions.geometry["alpha_x"], ions.geometry["beta_x"]
    tissues = {"T": {"alpha_x": 0.5, "beta_x": 0.05}, "Body": {"alpha_x": 0.1, "beta_x": 0.04}}
    result = ions.solve(model | {"rbe": {"model": "mcnamara", "tissues": tissues}})
    assert result.dose == pytest.approx(ions.weighted(result.fluence, 30, "mcnamara"))
    result = Ions().solve(model | {"physical_dose": True})
    assert result.outcome == "optimal" and result.dose == pytest.approx(ions.dose @ result.fluence)
    assert any("physical" in warning for warning in result.warnings)


def test_a_variable_rbe_keeps_limits_priorities_and_normalises():
    ions = Ions()
    limits = [
        {"function": "min_dose", "structure": "T", "at_least": 58},
        {"function": "mean_dose", "structure": "Body", "at_most": 50},
        {"function": "max_dose", "structure": "O", "quantity": "physical_dose", "at_most": 25},
        {"function": "volume_at_dose", "structure": "O", "dose": 45, "at_most": 25},
    ]
    later = {"function": "max_dose", "structure": "O", "quantity": "effect", "priority": 2}
    result = ions.solve({"objectives": [COVER, SPARE, later], "constraints": limits, "fractions": 15})
    dose, levels = ions.weighted(result.fluence, 15), result.report["levels"]
    assert result.outcome == "feasible" and dose[:16].min() >= 57.99 and dose.mean() <= 50.01
    assert (ions.dose @ result.fluence)[16:32].max() <= 25.01 and np.mean(dose[16:32] >= 45) <= 0.25
    assert levels[0]["best"] < objective(dose) <= 1.1001 * levels[0]["best"]
    assert levels[1]["objective"] == pytest.approx(15 * ions.effect(result.fluence, 15)[16:32].max())
    scaled = ions.solve(
        {"objectives": [COVER], "fractions": 2, "normalize": {"structure": "T", "metric": "Dmean", "dose": 20}}
    )
    assert ions.weighted(scaled.fluence, 2)[:16].mean() == pytest.approx(20, rel=1e-9)


def test_limits_that_clash_under_a_variable_rbe_are_proven_to():
    limits = [
        {"function": "min_dose", "structure": "T", "at_least": 60},
        {"function": "max_dose", "structure": "Body", "at_most": 200},
        {"function": "max_dose", "structure": "O", "at_most": 3},
    ]
    result = Ions().solve({"objectives": [SPARE], "constraints": limits, "fractions": 30})
    assert (result.outcome, result.report["conflict"]) == ("infeasible", [0, 2])


@pytest.mark.parametrize("more", [{}, {"delivery": SCANNED}, {"beam_selection": {"count": 2}, "delivery": SCANNED}])
@pytest.mark.parametrize("radiation", ["carbon", "protons"])
def test_goals_on_dose_and_let_are_met(radiation, more):
    ions = Ions(3, radiation)
    result = ions.solve({"goals": GOALS, "prescription": {"T": 60}, "fractions": 20} | more)
    dose = ions.weighted(result.fluence, 20) if radiation == "carbon" else ions.dose @ result.fluence
    values = [np.percentile(dose[:16], 5), dose[16:32].mean(), (ions.let @ result.fluence)[16:32].max()]
    assert [goal["value"] for goal in result.goals] == pytest.approx(values) and all(
        goal["pass"] for goal in result.goals
    )
    assert result.goals[2]["unit"] == "Gy·keV/µm" and dose.max() <= 69


def test_a_goal_out_of_reach_under_a_variable_rbe_has_a_true_bound():
    goals = [{"structure": "T", "goal": "Dmin >= 57 Gy"}, {"structure": "O", "goal": "Dmean <= 1 Gy", "priority": 2}]
    missed = Ions().solve({"goals": goals, "fractions": 30}).goals[1]
    assert missed["out_of_reach"] and 1 < missed["best_possible"] <= missed["value"]


def test_a_second_priority_lowers_let_with_a_proof():
    ions = Ions(radiation="protons")
    lower = {"function": "mean_dose", "structure": "O", "quantity": "let_dose", "priority": 2}
    result = ions.solve({"objectives": [COVER, SPARE, lower]})
    before = (ions.let @ ions.solve({"objectives": [COVER, SPARE]}).fluence)[16:32].mean()
    after = result.report["levels"][1]["objective"]
    assert result.outcome == "optimal" and after == pytest.approx((ions.let @ result.fluence)[16:32].mean())
    assert after < 0.99 * before


@pytest.mark.parametrize(("radiation", "least"), [("protons", 0.3), ("carbon", 0.1)])
def test_spots_keep_their_least_mu_and_come_back_from_the_ion_plan(radiation, least, server, tmp_path):
    ions, limit = Ions(1, radiation), {"function": "min_dose", "structure": "T", "at_least": 55}
    delivery = {
        "technique": "spot_scanning",
        "min_spot_mu": least,
        "mu_per_fluence": 0.5,
        "scanner": {"name": "Room 2"},
    }
    model = {"objectives": [COVER, SPARE], "constraints": [limit], "fractions": 20, "delivery": delivery}
    result = ions.solve(model, isodose.Client(server.url))
    mu, report, spots = result.fluence * 0.5 / 20, result.report["delivery"], ions.geometry["beamlets"]
    assert result.outcome == "feasible" and result.dose[:16].min() >= 54.99 and mu[mu > 0].min() >= least
    ideal = np.array(report["ideal"]["fluence"]) * 0.5 / 20
    assert np.any((ideal > 0.1 * least) & (ideal < 0.9 * least)) and report["objective_over_bound"] >= 1
    layers = {(beam, energy) for beam, energy, own in zip(spots["beam"], spots["energy_mev"], mu, strict=True) if own}
    assert (report["spots"], report["layers"], report["mu"]) == ((mu > 0).sum(), len(layers), pytest.approx(mu.sum()))
    assert report["seconds"] == pytest.approx(0.8 * len(layers) + 0.002 * report["spots"])

    result.save(*(tmp_path / name for name in ("plan.dcm", "dose.dcm", "physical_dose.dcm", "let.nrrd")))
    plan, dose, physical = (pydicom.dcmread(tmp_path / f"{name}.dcm") for name in ("plan", "dose", "physical_dose"))
    for name in ("plan", "dose", "physical_dose"):
        assert_valid((tmp_path / f"{name}.dcm").read_bytes(), tmp_path / "checked.dcm")
    gantry = np.array(spots["gantry_degrees"])[spots["beam"]]
    columns = {
        key: j for j, key in enumerate(zip(gantry, spots["energy_mev"], spots["x_mm"], spots["y_mm"], strict=True))
    }
    replayed, group = np.zeros(len(mu)), plan.FractionGroupSequence[0]
    for beam, referenced in zip(plan.IonBeamSequence, group.ReferencedBeamSequence, strict=True):
        points = beam.IonControlPointSequence
        assert beam.RadiationType == {"protons": "PROTON", "carbon": "ION"}[radiation]
        assert np.all(np.diff([point.NominalBeamEnergy for point in points[::2]]) < 0)
        for point in points:
            weights = (
                np.atleast_1d(point.ScanSpotMetersetWeights)
                * referenced.BeamMeterset
                / beam.FinalCumulativeMetersetWeight
            )
            for (x, y), weight in zip(np.reshape(point.ScanSpotPositionMap, (-1, 2)), weights, strict=True):
                replayed[columns[points[0].GantryAngle, point.NominalBeamEnergy, x, y]] += weight
    assert replayed * group.NumberOfFractionsPlanned / 0.5 == pytest.approx(result.fluence, rel=1e-6)
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPClassUID == plan.SOPClassUID == pydicom.uid.RTIonPlanStorage
    assert (dose.DoseType == "EFFECTIVE") == (radiation == "carbon") and physical.DoseType == "PHYSICAL"
    assert dose.SOPInstanceUID != physical.SOPInstanceUID
    assert physical.pixel_array.ravel() * physical.DoseGridScaling == pytest.approx(
        ions.dose @ result.fluence, abs=2e-3
    )


@pytest.mark.parametrize("radiation", ["protons", "carbon"])
def test_robust_plans_have_each_voxels_least_and_greatest_dose(radiation):
    each = [Ions(seed, radiation) for seed in range(3)]
    matrices = {name: [ions.matrices[name] for ions in each] for name in each[0].matrices}
    model = {"objectives": [COVER, SPARE], "goals": GOALS, "robustness": "worst_case", "fractions": 10}
    result = each[0].solve(model, scenarios=[ions.dose for ions in each[1:]], matrices=matrices)
    x = result.fluence
    doses = np.array([ions.weighted(x, 10) if radiation == "carbon" else ions.dose @ x for ions in each])
    least, greatest, let = doses.min(0), doses.max(0), np.max([ions.let @ x for ions in each], 0)
    assert result.report["levels"][0]["objective"] == pytest.approx(max(map(objective, doses)))
    assert result.voxels("least_dose") == pytest.approx(least) and result.voxels("greatest_dose") == pytest.approx(
        greatest
    )
    expected = [np.percentile(least[:16], 5), greatest[16:32].mean(), let[16:32].max()]
    assert [goal["voxelwise"]["value"] for goal in result.goals] == pytest.approx(expected)
    assert result.dvh["least_dose"]["T"] == pytest.approx(
        [100 * np.mean(least[:16] >= at) for at in result.dvh["dose"]]
    )
    assert result.report["greatest_dose"]["O"]["max"] == pytest.approx(greatest[16:32].max())


def test_what_cannot_be_planned_is_refused_by_name():
    carbon, protons, plain = Ions(), Ions(radiation="protons"), {"objectives": [COVER, SPARE], "fractions": 30}
    let = {"objectives": [COVER | {"quantity": "let_dose"}]}
    for ions, model, options, words in [
        (carbon, plain | {"pareto": {"plans": 3}}, {}, "variable RBE cannot be combined with `pareto`"),
        (carbon, plain | {"solver": {"method": "level_set"}}, {}, "`level_set`"),
        (carbon, plain | {"rbe": {"model": "mcnamara"}}, {}, "a fit to protons"),
        (carbon, plain | {"delivery": {"technique": "vmat"}}, {}, "spot_scanning"),
        (carbon, plain, {"matrices": {"alpha_dose": carbon.alpha}}, "`sqrt_beta_dose`"),
        (carbon, plain, {"matrices": {"let_dose": carbon.let[1:]}}, "`let_dose` is 47 × 40"),
        (protons, let, {"matrices": {}}, "upload the case again"),
        (protons, {"objectives": [COVER | {"quantity": "effect"}]}, {}, "needs a variable RBE"),
        (protons, {"goals": [{"structure": "O", "goal": "Dmax <= 5 Gy·keV/µm"}]}, {}, "`let_dose`"),
        (protons, plain | {"delivery": SCANNED | {"machine": "generic"}}, {}, "`scanner`"),
    ]:
        assert words in refusal(lambda ions=ions, model=model, options=options: ions.solve(model, **options))
    del protons.geometry["beamlets"]["energy_mev"]
    assert "each spot's energy" in refusal(lambda: protons.solve(plain | {"delivery": SCANNED}))


def cell(*items):
    cells = np.empty((1, len(items)), dtype=object)
    cells[0, :] = items
    return cells


def matrad_variables(ions, **options):
    """As matRad has them, with the tissues in `cst` too."""
    matrices = {"physicalDose": ions.dose, "mAlphaDose": ions.alpha, "mSqrtBetaDose": ions.root, "mLETDose": ions.let}
    dij = {name: cell(sp.csc_matrix(matrix)) for name, matrix in matrices.items()}
    dij |= {"ax": cell(ions.alpha_x[:, None]), "bx": cell(ions.beta_x[:, None])}
    cst = np.empty((2, 6), dtype=object)
    for row, (name, kind, term, dose) in enumerate(
        [("T", "TARGET", "Deviation", 60.0), ("O", "OAR", "Overdosing", 20.0)]
    ):
        rows = np.array(STRUCTURES[name])
        tissue = {"Priority": row, "alphaX": ions.alpha_x[rows[0]], "betaX": ions.beta_x[rows[0]]}
        objective = {"className": f"DoseObjectives.matRad_Squared{term}", "parameters": cell(dose), "penalty": 1.0}
        cst[row] = [row, name, kind, cell(rows[:, None] + 1.0), tissue, cell(objective)]
    return {"dij": dij, "cst": cst, "pln": {"numOfFractions": 20.0, "radiationMode": "carbon", "propOpt": options}}


@pytest.mark.parametrize("quantity", ["RBExDose", "effect", "BED", "physicalDose"])
def test_a_matrad_file_is_planned_in_its_own_quantity(quantity, tmp_path):
    ions = Ions()
    scipy.io.savemat(tmp_path / "case.mat", matrad_variables(ions, quantityOpt=quantity))
    result = isodose.solve_files(tmp_path / "case.mat", progress=False)
    x, aims = result.fluence, np.where(np.arange(ROWS) < 16, 60, 20)
    weighted, physical = ions.weighted(x, 20), ions.dose @ x
    in_effect = 20 * ions.effect(x, 20) - aims * (ions.alpha_x + ions.beta_x * aims / 20)
    miss = {
        "RBExDose": weighted - aims,
        "effect": in_effect,
        "BED": in_effect / ions.alpha_x,
        "physicalDose": physical - aims,
    }[quantity]
    expected = np.mean(miss[:16] ** 2) + np.mean(np.maximum(miss[16:32], 0) ** 2)
    assert result.report["levels"][0]["objective"] == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert result.dose == pytest.approx(physical if quantity == "physicalDose" else weighted)
    result.save(tmp_path / "dose.mat")
    assert scipy.io.loadmat(tmp_path / "dose.mat")["physicalDose"].ravel() == pytest.approx(physical / 20)


def test_a_case_says_which_matrices_it_has_and_a_download_what_it_needs(server):
    ions, client = Ions(), isodose.Client(server.url)
    case = client.upload(ions.dose, STRUCTURES, matrices={"let_dose": ions.let})
    assert json.loads(server.curl(f"/v1/cases/{case}"))["matrices"] == ["let_dose"]
    job = client.submit(case, {"objectives": [COVER]})
    result = job.result(progress=False)
    assert np.load(
        io.BytesIO(server.curl(f"/v1/jobs/{job.id}/dose?format=npy&quantity=physical_dose"))
    ) == pytest.approx(result.dose)
    assert "several scenarios" in refusal(lambda: result.voxels("least_dose"))


def test_an_ion_plan_has_its_spots_in_the_gantrys_system_and_the_scanners_source(tmp_path):
    spots = {"beam": [0], "x_mm": [20], "y_mm": [5], "energy_mev": [150], "width_mm": 5, "gantry_degrees": [0]}
    geometry = {"beamlets": spots | {"collimator_degrees": [90]}, "radiation": "protons"}
    delivery = {"technique": "spot_scanning", "scanner": {"source_axis_distances_mm": [2000, 2560]}}
    model = {"objectives": [COVER], "fractions": 30, "delivery": delivery}
    isodose.solve([[1.0]], {"T": [0]}, model, geometry, progress=False).save(tmp_path / "plan.dcm")
    [beam] = pydicom.dcmread(tmp_path / "plan.dcm").IonBeamSequence
    assert beam.IonControlPointSequence[0].ScanSpotPositionMap == pytest.approx([-5, 20])
    assert beam.VirtualSourceAxisDistances == [2000, 2560]

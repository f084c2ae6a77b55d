import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from client import BINARY, ROOT, case_parts, read_json

WEIGHTED = read_json(ROOT / "examples/thesis/table-5-4.json")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser, request):
    """Fails the test on any console error, uncaught exception or request to another host.

    The browser itself logs each refused request, so a test names the statuses that it provokes.
    """
    # An open page polls its server, which must therefore start first, so as to stop last.
    for name in {"server", "locked_server"}.intersection(request.fixturenames):
        request.getfixturevalue(name)
    page = browser.new_page(viewport={"width": 1400, "height": 900}, locale="en-GB")
    faults, page.provoked = [], []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda call: "//127.0.0.1:" in call.url or faults.append(call.url))
    yield page
    page.close()
    assert [fault for fault in faults if not any(f"status of {status}" in fault for status in page.provoked)] == []


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).press("Enter")


def submit_json(page, model):
    press(page, "JSON")
    page.get_by_label("The model as JSON").fill(model if isinstance(model, str) else json.dumps(model))
    press(page, "Optimise")


def shown_job(page, server, part=""):
    return json.loads(server.curl(f"/v1/jobs/{page.url.rsplit('/', 1)[1]}{part}"))


def upload(page, server, phantom):
    page.goto(server.url)
    page.locator("input[type=file]").set_input_files(sorted(phantom.iterdir()))
    expect(page.get_by_label("Goal 1", exact=True)).to_have_value("Dmax <= 45 Gy")


def test_upload_a_bad_model_a_plan_and_a_replan(page, server, phantom):
    upload(page, server, phantom)
    goal = page.get_by_label("Goal 2", exact=True)
    goal.fill("Dmax <= 50 Grey")
    press(page, "Optimise")
    expect(goal).to_be_focused()
    expect(goal.locator("xpath=ancestor::tr/following-sibling::tr[1]")).to_contain_text("grey is not a unit")
    goal.fill("Dmax <= 50 Gy")
    page.get_by_label("Plan name").fill("First")
    press(page, "Optimise")

    expect(region(page, "Verdict")).to_contain_text("8 of 9 goals pass")
    expect(page.get_by_role("navigation")).to_contain_text("Firstfeasible")
    first, dvh = shown_job(page, server, "/result"), shown_job(page, server, "/dvh")
    expect(region(page, "Goals").get_by_role("row").nth(3)).to_contain_text(f"{first['goals'][2]['value']:.1f} Gy")
    expect(page.locator(".dvh .marker")).to_have_count(9)
    expect(region(page, "Fluence").locator("canvas")).to_have_count(7)
    page.get_by_label("Dose to read the volumes at").fill("60")
    volume = dvh["structures"]["PTV56"][dvh["dose"].index(60)]
    expect(page.locator(".dvh tr", has_text="PTV56")).to_contain_text(f"{volume:.1f} %")
    with page.expect_download() as download:
        press(page, "result.json")
    assert read_json(download.value.path()) == first
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) == 2

    first_id = shown_job(page, server)["id"]
    region(page, "Goals").get_by_label("Goal 1", exact=True).fill("Dmax <= 20 Gy")
    press(page, "Re-plan from this plan")
    expect(page.get_by_role("heading", level=1)).to_have_text("First (2)")
    expect(region(page, "Goals")).to_contain_text("Other plan")
    expect(region(page, "Goals")).to_contain_text("Dmax ≤ 20 Gy")
    assert shown_job(page, server)["model"]["start_from"] == first_id
    expect(page.locator(".dvh .curve")).to_have_count(16)
    expect(region(page, "Convergence").locator(".keys")).to_contain_text("First")


def test_isodose_lines_run_where_the_dose_has_their_value(page, server, phantom):
    model = read_json(phantom / "model.json")
    result = server.solve(server.add_case(phantom), model)
    page.goto(f"{server.url}/#/jobs/{result['job']}")
    expect(region(page, "Statistics")).to_contain_text(f"{result['quality']['conformity']:.2f}")
    for dose in model["prescription"].values():
        expect(region(page, "Dose")).to_contain_text(f"50 % of {dose} Gy95 % of {dose} Gy107 % of {dose} Gy")
    expect(page.locator(".slices path.isodose")).to_have_count(3 * 3 * len(model["prescription"]))
    # Along a dose that rises by 10 Gy a voxel, 12.5 Gy lies a quarter of the way from the second centre to the third.
    path = page.evaluate("import('./page/isodoses.js').then((page) => page.outline(3, 1, (x) => 10 * x, 12.5))")
    assert {place.split()[0] for place in re.split("[ML]", path)[1:]} == {"1.75"}


def test_a_slice_shows_the_dose_of_the_voxel_under_the_pointer(page, server, phantom):
    result = server.solve(server.add_case(phantom), WEIGHTED)
    page.goto(f"{server.url}/#/jobs/{result['job']}")
    expect(region(page, "Verdict")).to_contain_text(re.compile(r"Proven within 0\.\d+ % of the best possible plan"))
    claimed = float(re.search(r"within (\S+) %", region(page, "Verdict").inner_text())[1])
    assert 100 * result["levels"][0]["gap"] <= claimed <= 0.1
    grid, dose = read_json(phantom / "geometry.json")["grid"], shown_job(page, server, "/dose")["dose"]
    row = read_json(phantom / "structures.json")["LeftParotid"][3]
    place, cut = np.unravel_index(grid["voxel_of_row"][row], grid["shape_zyx"]), []
    planes = [page.locator(".slices figure").nth(axis) for axis in range(3)]
    # The pictures are cut from the grid. Each slider's label says where its axis starts.
    for axis, plane in enumerate(planes):
        (slider := plane.get_by_role("slider")).press("Home")
        first = round(float(plane.inner_text().split()[2]) / grid["spacing_mm"][axis])
        slider.fill(str(place[axis] - first))
        cut.append((place[axis] - first + 0.5) / (int(slider.get_attribute("max")) + 1))
    z, y, x = cut
    for plane, (right, down) in zip(planes, [(x, y), (x, 1 - z), (y, 1 - z)], strict=True):
        box = plane.locator(".picture").bounding_box()
        plane.locator(".picture").hover(position={"x": 5, "y": 5})
        expect(region(page, "Dose")).not_to_contain_text("LeftParotid")
        plane.locator(".picture").hover(position={"x": right * box["width"], "y": down * box["height"]})
        expect(region(page, "Dose")).to_contain_text(f"{dose[row]:.1f} Gy in LeftParotid, Body")


def test_live_progress_and_a_cancel(page, server, phantom):
    upload(page, server, phantom)
    limit = {"function": "lower_tail", "structure": "Tumor", "dose": 1}
    submit_json(page, WEIGHTED | {"constraints": [limit], "solver": {"method": "level_set", "max_iterations": 10**9}})
    iteration = page.locator(".figures div", has_text="Iteration").locator("dd")
    expect(iteration).to_have_text(re.compile(r"\d{3}"))
    expect(iteration).not_to_have_text(iteration.inner_text())
    expect(region(page, "Progress").locator(".curve")).to_have_count(2)
    expect(page.get_by_role("navigation")).to_contain_text("running")
    press(page, "Cancel")
    expect(region(page, "Verdict")).to_contain_text("It was cancelled")


def test_an_infeasible_model_names_the_clash_and_can_be_relaxed(page, server, phantom):
    upload(page, server, phantom)
    submit_json(page, "{not json")
    expect(page.get_by_role("alert")).to_contain_text("not valid JSON")
    submit_json(page, WEIGHTED | {"objectivs": []})
    expect(page.get_by_role("alert")).to_contain_text("did you mean objectives")
    submit_json(
        page, WEIGHTED | {"constraints": [WEIGHTED["constraints"][0] | {"dose": 70}, *WEIGHTED["constraints"][1:]]}
    )
    verdict = region(page, "Verdict")
    expect(verdict).to_contain_text("No plan can keep all the hard limits")
    expect(verdict).to_contain_text(re.compile(r"Tumor: every voxel ≥ 70 Gy.*Tumor: every voxel ≤ 66 Gy"))
    expect(verdict).to_contain_text(re.compile(r"gives way by [\d.]+ Gy"))
    expect(region(page, "Downloads")).to_contain_text("Not for use: the plan is infeasible")
    expect(region(page, "Downloads")).not_to_contain_text(".dcm")
    with page.expect_download() as download:
        press(page, "dose.npy")
    assert download.value.suggested_filename.endswith(" infeasible dose.npy")
    page.get_by_label("dose, Gy of constraint 1").fill("55,5")
    press(page, "Re-plan with this model")
    expect(verdict).to_contain_text("Proven within")
    expect(region(page, "Hard limits")).to_contain_text("every voxel ≥ 55.5 Gy")
    expect(region(page, "Downloads")).to_contain_text("dose.dcm")


def test_each_target_has_its_own_prescription(page, server, phantom, tmp_path):
    sheet = tmp_path / "goals.csv"
    sheet.write_text("structure,goal\nPTV70,D95% >= 95%\nPTV56,D95% >= 53 Gy\nSpinalCord,Dmax <= 45 Gy\n")
    page.goto(server.url)
    files = [file for file in phantom.iterdir() if file.name != "model.json"]
    page.locator("input[type=file]").set_input_files([*files, sheet])
    expect(page.get_by_label(re.compile("prescription, Gy"))).to_have_count(2)
    page.get_by_label("PTV70 prescription, Gy").fill("70")
    page.get_by_label("PTV56 prescription, Gy").fill("56")
    page.get_by_label("PTV56 prescription, Gy").fill("")
    press(page, "Optimise")
    expect(region(page, "Verdict")).to_contain_text("All 3 goals pass")
    assert shown_job(page, server)["model"]["prescription"] == {"PTV70": 70}
    page.emulate_media(media="print")
    expect(page.get_by_text("Prescription: PTV70 70 Gy, PTV56 53 Gy (from its goal)")).to_be_visible()


def test_scenarios_are_paired_in_any_order(page, server, proton_slab):
    model = read_json(ROOT / "examples/particles.json")
    files = sorted(proton_slab.iterdir())
    expected = server.solve(server.upload("/v1/cases", [(re.sub(r"-\d$", "", f.stem), f) for f in files])["id"], model)
    scenarios = [file for file in files if file.name.startswith("scenario")]
    page.goto(server.url)
    others = [file for file in files if file not in scenarios]
    page.locator("input[type=file]").set_input_files([*scenarios[::-1], *others, ROOT / "examples/particles.json"])
    press(page, "Optimise")
    expect(region(page, "Verdict")).to_be_visible()
    assert len(scenarios) > 1 and shown_job(page, server, "/goals")["goals"] == expected["goals"]


def test_sliders_move_along_a_front(page, server, phantom):
    objectives = [WEIGHTED["objectives"][0], WEIGHTED["objectives"][4]]
    result = server.solve(server.add_case(phantom), {"objectives": objectives, "pareto": {"plans": 4}})
    page.goto(f"{server.url}/#/jobs/{result['job']}")
    sliders, means = region(page, "Trade-offs").get_by_role("slider"), []
    for key, other_end in (("End", "0"), ("Home", "1")):
        before = region(page, "Statistics").inner_text()
        sliders.first.press(key)
        expect(region(page, "Statistics")).not_to_have_text(before, use_inner_text=True)
        assert abs(float(sliders.last.input_value()) - float(other_end)) < 0.3
        means.append(float(re.search(r"mean dose (\S+)", page.locator("output").first.inner_text())[1]))
    assert means[0] > means[1]
    expect(region(page, "Verdict")).to_contain_text("A blend")
    press(page, "Back to the first plan")
    expect(region(page, "Verdict")).to_contain_text("Proven")


def test_a_key_is_asked_for_and_users_text_stays_text(page, locked_server, tmp_path):
    name = "<img src=x onerror=alert(1)>"
    (tmp_path / "matrix.csv").write_text("0,0,1\n1,0,1\n")
    (tmp_path / "structures.json").write_text(json.dumps({name: [0], "__proto__": [1]}))
    (tmp_path / "sheet.csv").write_text(f"structure;goal\n{name};Dmin >= 10,5 Gy\n")
    addresses, page.provoked = [], [401]
    page.on("request", lambda request: addresses.append(request.url))
    assert "default-src 'none'" in page.goto(locked_server.url).headers["content-security-policy"]
    page.get_by_label("API key").fill(locked_server.key)
    page.keyboard.press("Enter")
    page.locator("input[type=file]").set_input_files(sorted(tmp_path.iterdir()))
    page.get_by_label("Plan name").fill(name)
    press(page, "Optimise")
    expect(region(page, "Verdict")).to_contain_text("The goal passes")
    for place in (page.get_by_role("heading", level=1), region(page, "Goals"), page.get_by_role("navigation")):
        expect(place).to_contain_text(name)
    expect(region(page, "Statistics")).to_contain_text("__proto__")
    assert page.locator("main img, nav img").count() == 0
    assert any("ticket=" in url for url in addresses) and not any(locked_server.key in url for url in addresses)


def test_files_may_come_one_by_one_but_refused_ones_are_dropped(page, server, phantom, tmp_path):
    upload(page, server, phantom)
    files = page.locator("input[type=file]")
    (sheet := tmp_path / "sheet.csv").write_text("structure,goal\nPTV70,D98% >= 95%\n")
    files.set_input_files(sheet)
    expect(page.get_by_label("Goal 1", exact=True)).to_have_value("D98% >= 95%")
    expect(page.get_by_label("Fractions")).to_have_value("35")

    page.provoked = [422]
    (stranger := tmp_path / "other_geometry.json").write_text('{"voxel_volumes_cc": [1, 2]}')
    files.set_input_files([phantom / "dose.npz", phantom / "structures.json", stranger])
    expect(page.get_by_role("alert")).to_contain_text("2 entries")
    expect(page.get_by_role("button", name="Optimise")).to_have_count(0)
    files.set_input_files(phantom / "dose.npz")
    expect(page.get_by_role("alert")).to_contain_text("structures are missing")
    files.set_input_files(phantom / "structures.json")
    expect(page.get_by_role("status")).to_contain_text("from dose.npz, structures.json.")


def test_structures_are_told_from_a_matrix_by_their_content(page, server, phantom, tmp_path):
    shutil.copy(phantom / "dose.npz", tmp_path / "patient.npz")
    np.savez(tmp_path / "masks.npz", Target=[0, 1], Organ=[2])
    (tmp_path / "contours.csv").write_text("ROI;Voxel\nTarget;0\nOrgan;1\nSkin;2\n")
    page.goto(server.url)
    for name, count in (("masks.npz", 2), ("contours.csv", 3)):
        page.locator("input[type=file]").set_input_files([tmp_path / "patient.npz", tmp_path / name])
        expect(page.get_by_role("status")).to_contain_text(f"{count} structures")


def test_the_demo_and_a_stored_case(page, server, phantom):
    server.result(server.upload("/v1/jobs", [*case_parts(phantom), ("model", ROOT / "examples/thesis/table-5-4.json")]))
    page.goto(server.url)
    page.get_by_label("Stored case").select_option(index=1)
    expect(page.get_by_label("dose, Gy of constraint 2")).to_have_value("66")
    press(page, "Small demo")
    expect(page.get_by_label("Goal 8", exact=True)).to_have_value("V40Gy <= 30%")


def test_a_delivered_plan_shows_its_leaves_and_downloads_as_dicom(page, server, phantom):
    upload(page, server, phantom)
    page.get_by_label("Delivery").select_option("step_and_shoot")
    press(page, "Optimise")
    card = region(page, "Delivery")
    expect(card).to_contain_text("not calibrated")
    field = shown_job(page, server, "/plan")["beams"][1]
    card.get_by_label("Field").select_option("1")
    card.get_by_label("Control point").fill("1")
    expect(card).to_contain_text(f"Segment 2 of {len(field['control_points']) // 2}")
    assert float(card.locator(".leaf").nth(1).get_attribute("x")) == field["control_points"][2]["right_mm"][0]
    expect(region(page, "Dose-volume histograms")).to_contain_text("Dotted: the ideal fluence")
    with page.expect_download() as download:
        press(page, "plan.dcm")
    assert download.value.path().read_bytes()[128:132] == b"DICM"


def test_an_arc_plays_with_the_gantry_turning(page, server, phantom):
    upload(page, server, phantom)
    page.get_by_label("Delivery").select_option("vmat")
    press(page, "Optimise")
    card = region(page, "Delivery")
    expect(card).to_contain_text("Modulation complexity score")
    card.get_by_label("Field").select_option("1")
    card.get_by_label("Control point").fill("10")
    expect(card.get_by_label("The gantry, at 159°")).to_be_visible()
    press(page, "Play")
    expect(card.get_by_label("The gantry, at 159°")).to_have_count(0)


def test_the_chosen_beams_are_named_without_a_claim_for_the_choice(page, server, phantom):
    upload(page, server, phantom)
    page.get_by_label("Beams to choose").fill("4")
    press(page, "Optimise")
    expect(region(page, "Chosen beams")).to_contain_text("local search")
    first = shown_job(page, server, "/result")["beam_selection"]["beams"][0]
    expect(region(page, "Chosen beams")).to_contain_text(f"Beams {first + 1} (")


def test_warnings_are_worded_for_a_reader(page, server):
    model = {
        "objectives": [{"function": "conformity", "structure": "fractions", "dose": 60}],
        "goals": [{"structure": "Lens", "goal": "Dmax <= 5 Gy", "optional": True}],
        "prescription": 40,
    }
    job = server.post("/v1/jobs", {"dose": [[1]], "structures": {"fractions": [0]}, "model": model})
    server.result(job)
    page.goto(f"{server.url}/#/jobs/{job['id']}")
    verdict = region(page, "Verdict")
    expect(verdict).to_contain_text("Hot spot: 60.0 Gy in fractions. The limit there is 46.0 Gy")
    expect(verdict).to_contain_text("The optional goal “Dmax <= 5 Gy” was passed over")
    assert not set("`_") & set(verdict.inner_text())


def test_spots_are_shown_layer_by_layer(page, server, proton_slab):
    parts = [(re.sub(r"-\d$", "", file.stem), file) for file in sorted(proton_slab.iterdir())]
    result = server.solve(server.upload("/v1/cases", parts)["id"], read_json(ROOT / "examples/particles.json"))
    page.goto(f"{server.url}/#/jobs/{result['job']}")
    card, layer = region(page, "Delivery"), result["delivery"]["spot_beams"][0]["layers"][1]
    card.get_by_label("Energy layer").fill("1")
    expect(card).to_contain_text(f"{layer['energy_mev']:g} MeV, {len(layer['mu'])} spots")
    expect(card.locator(".spot")).to_have_count(len(layer["mu"]))
    assert not set("`_") & set(region(page, "Verdict").inner_text())


def test_a_dicom_folder_is_planned_and_its_dose_shown_on_the_ct(page, server, tmp_path):
    subprocess.run([BINARY, "demo", "--dicom", "--write", folder := tmp_path / "patient"], check=True)
    (folder / "goals.csv").write_text("structure,goal\nPTV,D95% >= 50 Gy\nCore,Dmean <= 35 Gy\n")
    page.goto(server.url)
    page.locator("input[type=file]").set_input_files(sorted(folder.iterdir()))
    for label, value in {"Beams": "5", "Beamlet, mm": "12", "Fractions": "25"}.items():
        page.get_by_label(label, exact=True).fill(value)
    press(page, "Optimise")
    expect(region(page, "Verdict")).to_contain_text("2 goals")
    assert len(shown_job(page, server, "/result")["delivery"]["beams"]) == 5
    expect(page.get_by_role("button", name="plan.dcm", exact=True)).to_be_visible()
    # The dose alone has at most 20 bands, and the edge of the bone beneath it blends many more shades.
    shades = (
        region(page, "Dose")
        .locator("canvas")
        .first.evaluate("""(canvas) => {
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return new Set(data.filter((_, at) => at % 4 === 0)).size;
    }""")
    )
    assert shades > 40

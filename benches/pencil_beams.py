"""Planning from DICOM, against pyRadPlan, dicompyler-core and the NumPy specification of the dose.

usage: pencil_beams.py DATA [reading | volumes | speed | agreement]...

DATA has `anatomy`, `samples/studies` and `tools/pencil.py`.
"""

import json
import lzma
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pydicom
import pydicom.dicomio
import pyRadPlan
import scipy.sparse as sp
import SimpleITK as sitk
from pyRadPlan.core import Grid, ProgressReporter
from pyRadPlan.io import save_data

from client import BINARY, Json, read_json
from make_cases import load_openkbp

SCRATCH = TemporaryDirectory()
HERE, DATA = Path(SCRATCH.name), Path(sys.argv[1])
ANGLES = {"gantry_degrees": [0.0, 110.0, 235.0], "couch_degrees": [0.0, 15.0, 340.0]}
TG119 = {"OuterTarget": ["D95% >= 50 Gy", "D10% <= 55 Gy"], "Core": ["D10% <= 25 Gy"]}


def unpacked(archive: Path) -> Path:
    with tarfile.open(archive) as files:
        files.extractall(folder := HERE / archive.name, filter="data")
    return folder


@cache
def patient(name: str) -> tuple[Any, Any, Path, Json]:
    """As pyRadPlan has it, as DICOM, and a model."""
    if name == "TG-119":
        ct, cst = pyRadPlan.load_tg119()
        goals = [{"structure": structure, "goal": goal} for structure, own in TG119.items() for goal in own]
        model: Json = {"goals": goals, "prescription": {"OuterTarget": 50}, "fractions": 25}
    else:
        ct, cst = load_openkbp(next(unpacked(DATA / f"anatomy/{name}.tar.xz").rglob("ct.csv")).parent)
        model, names = read_json(DATA / "models/hn-protocol.json"), {voi.name for voi in cst.vois}
        doses = {target: int(target[3:]) for target in names if target.startswith("PTV")}
        model = {"goals": [goal for goal in model["goals"] if goal["structure"] in names]}
        model |= {"prescription": doses, "fractions": 35}
    save_data(ct=ct, cst=cst, file_name=str(HERE / name), format="dcm")
    # pyRadPlan calls the body an organ, but takes all outside it for air.
    contours = pydicom.dcmread(HERE / name / "RTSTRUCT.dcm")
    for roi, kind in zip(contours.StructureSetROISequence, contours.RTROIObservationsSequence, strict=True):
        kind.RTROIInterpretedType = "EXTERNAL" if roi.ROIName.lower() == "body" else kind.RTROIInterpretedType
    contours.save_as(HERE / name / "RTSTRUCT.dcm")
    return ct, cst, HERE / name, model


def ours(folder: Path, model: Json, *flags: Any, until: str = "") -> tuple[dict[str, float], float, Json]:
    """When each stage began and all ended, the peak MB once the matrix was there, and the result."""
    (HERE / "model.json").write_text(json.dumps(model))
    command: list[Any] = [
        BINARY,
        "plan-dicom",
        folder,
        HERE / "model.json",
        "--out",
        HERE / "plan",
        "--json",
        *map(str, flags),
    ]
    times: dict[str, float] = {}
    started, peak = time.perf_counter(), 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        for line in process.stderr or ():
            event = json.loads(line).get("progress") or sys.exit(line.decode())
            stage = "matrix" if event.get("done") == 1 else event["stage"]
            times.setdefault(stage, time.perf_counter() - started)
            if stage == "matrix":
                peak = int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
            if stage == until:
                process.kill()
                return times, peak, {}
    return times | {"end": time.perf_counter() - started}, peak, read_json(HERE / "plan/result.json")


def theirs(name: str, radiation: str, beams: Json, dose: Json) -> tuple[float, Any, Any]:
    ct, cst, *_ = patient(name)
    pln = pyRadPlan.PhotonPlan() if radiation == "photons" else pyRadPlan.IonPlan(radiation_mode=radiation)
    pln.prop_stf, pln.prop_dose_calc, started = beams, dose, time.perf_counter()
    stf = pyRadPlan.generate_stf(ct, cst, pln)
    dij = pyRadPlan.calc_dose_influence(ct, cst, stf, pln)
    return time.perf_counter() - started, stf, dij


def speed() -> None:
    rows = [("TG-119", "photons", 7, 5), ("pt_11", "photons", 9, 5), ("pt_40", "photons", 9, 5)]
    for name, radiation, count, width in [*rows, ("TG-119", "protons", 3, 5), ("pt_11", "arcs", 90, 10)]:
        angles, kind = np.linspace(0, 360, count, endpoint=False), radiation.replace("arcs", "photons")
        beams = {"gantry_angles": angles, "couch_angles": 0 * angles, "bixel_width": width}
        seconds, _, dij = theirs(name, kind, beams, {"dose_grid": {"resolution": dict.fromkeys("xyz", 5)}})
        entries, (_, _, folder, model) = dij.physical_dose.flat[0].nnz, patient(name)
        del dij
        flags = ["--arcs", 2] if radiation == "arcs" else ["--beams", count, "--radiation", kind]
        times, peak, result = ours(folder, model, *flags, "--grid-mm", 5)
        ours(folder, model, *flags, "--grid-mm", 5, "--keep", HERE / "case", until="plan")
        own, matrix = sp.load_npz(HERE / "case/dose.npz").nnz, times["matrix"] - times["beams"]
        megabytes = 8 * own * (1 + (kind == "protons")) / 2**20
        print(
            f"{name} {radiation}: pyRadPlan {seconds:.1f} s for {entries / 1e6:.1f} M entries; "
            f"matrix {matrix:.2f} s ({seconds / matrix:.0f}×) for {own / 1e6:.1f} M, memory {peak / megabytes:.2f}; "
            f"DICOM to DICOM {times['end']:.1f} s ({seconds / times['end']:.1f}×), "
            f"{sum(goal['pass'] for goal in result['goals'])} of {len(result['goals'])} goals"
        )


def agreement() -> None:
    sys.path.append(str(DATA / "tools"))
    import pencil

    ct, cst, folder, model = patient("TG-119")
    body = np.any([sitk.GetArrayFromImage(voi.mask) for voi in cst.vois], axis=0)
    density = (np.interp(sitk.GetArrayFromImage(ct.cube_hu), *pencil.HU_TABLE) * body).T
    volume = pencil.Volume(density, np.array(ct.origin), np.array(ct.cube_hu.GetSpacing()))
    for radiation, width in (("photons", 5), ("protons", 8), ("helium", 8), ("carbon", 8)):
        asked = model | {"beams": ANGLES | {"radiation": radiation, "beamlet_mm": width, "grid_mm": 5}}
        ours(
            folder,
            asked | {"physical_dose": True} if radiation != "photons" else asked,
            "--keep",
            HERE / "case",
            until="plan",
        )
        matrix, geometry = sp.load_npz(HERE / "case/dose.npz"), read_json(HERE / "case/geometry.json")
        grid, own = geometry["grid"], geometry["beamlets"]
        cells = np.column_stack(np.unravel_index(grid["voxel_of_row"], grid["shape_zyx"]))[:, ::-1]
        origin, isocentre = np.array(grid["origin_mm"][::-1]), np.array(own["isocenters_mm"][0])
        spots = np.column_stack(
            [own["beam"], own["x_mm"], own["y_mm"], own.get("energy_mev") or 0 * np.array(own["beam"])]
        )
        # Neither of the others has a range shifter.
        weights = np.random.default_rng(0).random(len(spots))
        weights *= np.array(own.get("range_shifters_mm") or [0, 0, 0])[own["beam"]] == 0
        data = DATA / "samples/machines" if radiation == "carbon" else Path(pyRadPlan.__file__).parent / "data/machines"
        machine, specified = pencil.read_machine(next(data.glob(f"{radiation}_Generic.mat"))), 0
        for index, angles in enumerate(zip(*ANGLES.values(), strict=True)):
            chosen = spots[:, 0] == index
            beam = pencil.Beam(*angles, 0, isocentre, spots[chosen, 1:3], width, spots[chosen, 3])
            arguments = machine, volume, beam, origin + 5.0 * cells
            block = (
                pencil.photon_matrix(*arguments) if radiation == "photons" else pencil.particle_matrices(*arguments)[0]
            )
            specified += block @ weights[chosen]
        errors = 100 * abs(matrix @ weights - specified) / np.max(specified)
        figures = pencil.agreement(matrix @ weights, specified, cells, 5)
        print(f"{radiation}, specification: largest {errors.max():.2f} %, {figures}")

        beams = {"gantry_angles": ANGLES["gantry_degrees"], "couch_angles": ANGLES["couch_degrees"]}
        on = Grid(resolution=dict.fromkeys("xyz", 5), dimensions=tuple(grid["shape_zyx"][::-1]), origin=origin)
        _, stf, dij = theirs(
            "TG-119", radiation, beams | {"bixel_width": width, "iso_center": isocentre}, {"dose_grid": on}
        )
        rays = ((index, ray) for index, beam in enumerate(stf.beams) for ray in beam.rays)
        listed = [
            (i, *ray.ray_pos_bev[::2], s.energy * (radiation != "photons")) for i, ray in rays for s in ray.beamlets
        ]
        places = {str(np.round(spot, 1) + 0.0): column for column, spot in enumerate(listed)}
        columns = np.array([places.get(str(np.round(spot, 1) + 0.0), -1) for spot in spots])
        weights *= columns >= 0
        dose = (dij.physical_dose.flat[0][:, columns] @ weights)[grid["voxel_of_row"]]
        figures = pencil.agreement(matrix @ weights, dose, cells, 5)
        print(f"{radiation}, pyRadPlan, {(weights > 0).sum()} columns in common: {figures}")


def reading() -> None:
    subprocess.run([BINARY, "demo", "--dicom", "--write", folder := HERE / "large"], check=True, capture_output=True)
    image, contours = (pydicom.dcmread(folder / name) for name in ("ct-01.dcm", "contours.dcm"))
    for file in folder.iterdir():
        file.unlink()
    x, heights, angles = np.arange(512) - 255.5, 2.0 * np.arange(200), np.linspace(0, 2 * np.pi, 400, endpoint=False)
    units = np.where(np.hypot(x / 200, x[:, None] / 150) < 1, 0, -1000) + np.random.default_rng(0).normal(
        0, 9, (512, 512)
    )
    image.Rows, image.Columns, image.PixelSpacing, image.PixelData = 512, 512, [1, 1], units.astype("<i2").tobytes()
    for z in heights:
        image.ImagePositionPatient, image.SOPInstanceUID = [x[0], x[0], z], pydicom.uid.generate_uid()
        image.save_as(folder / f"{z}.dcm")
    named, contours.StructureSetROISequence = contours.StructureSetROISequence[0], []
    contours.ROIContourSequence, contours.RTROIObservationsSequence = [], contours.RTROIObservationsSequence[:1]
    for number in range(1, 31):
        radii, centre = ([200, 150], [0, 0]) if number == 1 else ([10 + number] * 2, [9 * number - 140, 0])
        ring = np.column_stack([np.cos(angles), np.sin(angles)]) * radii + centre
        roi, drawn = pydicom.Dataset.from_json(named.to_json()), pydicom.Dataset()
        roi.ROINumber, roi.ROIName, drawn.ReferencedROINumber, drawn.ContourSequence = number, f"S{number}", number, []
        for z in heights if number == 1 else heights[4 * number :][:60]:
            contour = pydicom.Dataset()
            contour.ContourGeometricType, contour.NumberOfContourPoints = "CLOSED_PLANAR", len(ring)
            contour.ContourData = np.column_stack([ring, 0 * angles + z]).round(2).ravel().tolist()
            drawn.ContourSequence.append(contour)
        contours.StructureSetROISequence.append(roi)
        contours.ROIContourSequence.append(drawn)
    contours.save_as(folder / "contours.dcm")
    times = [ours(folder, {"prescription": {"S15": 50}}, until="beams")[0]["beams"] for _ in range(3)]
    print(f"200 slices of 512 × 512 with 30 structures: read in {np.median(times):.2f} s")


def polygon_volumes(contours: pydicom.Dataset) -> Iterator[tuple[str, int, float]]:
    """Each structure's name, number and cc. A contour inside an odd number of others is a hole."""
    from matplotlib.path import Path as Polygon

    names = {roi.ROINumber: roi.ROIName.strip() for roi in contours.StructureSetROISequence}
    for roi in contours.ROIContourSequence:
        rings = [np.reshape(each.ContourData, (-1, 3)) for each in roi.get("ContourSequence", [])]
        rings, area = [ring for ring in rings if len(ring) > 2], 0.0
        for ring in rings:
            (x, y, z), others = ring.T, (other for other in rings if other is not ring)
            around = (Polygon(other[:, :2]).contains_points(ring[:, :2]) for other in others if other[0, 2] == z[0])
            area += (
                (-1) ** sum(inside.mean() > 0.5 for inside in around) * abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
            )
        steps = np.diff(np.unique([ring[0, 2].round(2) for ring in rings]))
        if len(steps):
            yield names[roi.ReferencedROINumber], roi.ReferencedROINumber, area * np.median(steps) / 1000


def volumes() -> None:
    # dicompyler-core 0.5.6 asks for this by a name that pydicom 3 no longer has.
    pydicom.dicomio.read_file = pydicom.dcmread  # type: ignore[attr-defined]
    from dicompylercore import dvhcalc

    files = [(path.parent.name, HERE / path.parent.name, path) for path in sorted(DATA.glob("anatomy/*/*.dcm.xz"))]
    [file.write_bytes(lzma.decompress(path.read_bytes())) for _, file, path in files]
    for archive in sorted(DATA.glob("samples/studies/*.xz")):
        sets = (file for file in unpacked(archive).rglob("*.dcm") if pydicom.dcmread(file).Modality == "RTSTRUCT")
        files.append((archive.name, next(sets), archive))
    for name, file, _ in files:
        contours = pydicom.dcmread(file, force=True)
        large = [each for each in polygon_volumes(contours) if each[2] > 1]
        rings = (each.ContourData for roi in contours.ROIContourSequence for each in roi.get("ContourSequence", []))
        points, worst = np.concatenate(list(rings)).reshape(-1, 3)[:, ::-1], []
        for spacing in (5, 2):
            # One beamlet, whose dose rises from 10 to 70 Gy across the grid.
            origin, shape = points.min(0) - 6, (np.ptp(points, axis=0) + 14) // spacing + 1
            ramp = (np.indices(shape.astype(int)).reshape(3, -1).T / shape).mean(1)
            grid = {"shape_zyx": shape.astype(int).tolist(), "spacing_mm": [spacing] * 3, "origin_mm": origin.tolist()}
            (case := HERE / f"{name}-{spacing}").mkdir()
            np.save(case / "dose.npy", 10 + 60 * ramp[:, None])
            (case / "geometry.json").write_text(json.dumps({"grid": grid | {"voxel_of_row": list(range(len(ramp)))}}))
            (case / "structures.dcm").write_bytes(file.read_bytes())
            model = {"objectives": [{"function": "lower_tail", "structure": large[0][0], "dose": 40}]}
            (HERE / "model.json").write_text(json.dumps(model))
            command: list[Any] = [BINARY, "solve", case, HERE / "model.json", "--json", "--save", HERE / "dose.dcm"]
            found = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["structures"]
            worst.append(max((abs(found[own]["volume_cc"] / cc - 1), own) for own, _, cc in large))
        dose, apart = pydicom.dcmread(HERE / "dose.dcm"), []
        for own, number, _ in large:
            dvh = dvhcalc.get_dvh(contours, dose, number)
            pairs = {"mean": dvh.mean, "D95": dvh.D95.value, "D2": dvh.D2.value}
            apart.append((max(abs(found[own][key] - value) for key, value in pairs.items()), own))
        print(
            f"{name}: {len(large)} volumes on 5 mm within {100 * worst[0][0]:.2f} % ({worst[0][1]}); "
            f"mean, D95 and D2 on 2 mm within {max(apart)[0]:.2f} Gy of dicompyler-core's ({max(apart)[1]})"
        )


if __name__ == "__main__":
    ProgressReporter.console_progress = False
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    for part in sys.argv[2:] or ["reading", "volumes", "speed", "agreement"]:
        globals()[part]()

"""Random arcs on every machine, replayed from their RT Plans by sampling."""

import io

import numpy as np
import pydicom
import pymedphys
import pytest
from test_delivery import DESCRIBED, MACHINES, assert_valid, dicom, fields

SLOW = DESCRIBED | {"gantry_degrees_per_s": 4, "min_mu_per_degree": 0.3, "max_mu_per_degree": 2, "overtravel_mm": 15}
SAMPLES = (np.arange(60) + 0.5) / 60


def wrapped(degrees):
    return (degrees + 180) % 360 - 180


def arc_job(seed):
    """Beams with ragged maps that shift along x, full or partial arcs, and a model of one of the three kinds."""
    random = np.random.default_rng(seed)
    width, step = random.choice([5.0, 10.0]), random.choice([10, 15])
    angles = np.arange(0, 360, step) + random.choice([0, 3.7])
    columns = 20 if seed % 4 == 0 else 5
    places = [(beam, x - columns // 2, y) for beam in range(len(angles)) for y in range(-1, 2) for x in range(columns)]
    beam, x, y = np.array([place for place in places if random.random() < 0.85]).T
    x = x + random.choice([0, 0.5, -1], len(angles))[beam]
    cover = {"function": "conformity", "structure": "T", "dose": 60}
    spare = {"function": "eud_power", "structure": "O", "weight": 0.1}
    goals = [{"structure": "T", "goal": "D90% >= 50 Gy"}, {"structure": "O", "goal": "Dmean <= 50 Gy", "priority": 2}]
    models = [{"objectives": [cover, spare]}, {"objectives": [cover, spare | {"priority": 2}]}, {"goals": goals}]
    first, last = np.sort(random.uniform(-179, 179, 2)) + np.array([0, 1])
    arcs = [1, 2, [{"from": last % 360, "to": first % 360}, {"from": -170, "to": 20, "direction": "CW"}]][seed // 2 % 3]
    delivery = {"technique": "vmat", "arcs": arcs, "machine": [*MACHINES, SLOW][seed % 6]}
    beamlets = {"beam": beam.tolist(), "x_mm": (width * x).tolist(), "y_mm": (width * y).tolist(), "width_mm": width}
    return {
        "dose": (random.random((30, len(beam))) ** 6).round(4).tolist(),
        "structures": {"T": list(range(15)), "O": list(range(15, 30))},
        "geometry": {"beamlets": beamlets | {"gantry_degrees": angles.tolist()}},
        "model": models[seed % 3]
        | {"fractions": 30, "delivery": delivery | ({"max_seconds": 200} if seed % 5 else {})},
    }


def gantry_of(beam):
    return wrapped(np.array([point.GantryAngle for point in beam.ControlPointSequence], float))


def replay(plan, beamlets, transmission):
    """Each beamlet's MU in one fraction. Each sample counts for the nearest beam."""
    owner, x, y, known = (np.array(beamlets[name]) for name in ("beam", "x_mm", "y_mm", "gantry_degrees"))
    total, sides = np.zeros(len(owner)), np.array([[-0.5], [0.5]]) * beamlets["width_mm"]
    for beam, (_, mu, tips, edges, (x_jaws, y_jaws)) in zip(plan.BeamSequence, fields(plan), strict=True):
        gantry = gantry_of(beam)
        angles = (gantry[:-1, None] + SAMPLES * np.diff(gantry)[:, None]).ravel()
        moving = (tips[:-1, None] + SAMPLES[:, None, None] * np.diff(tips, axis=0)[:, None]).reshape(
            -1, *tips.shape[1:]
        )
        weights, nearest = (
            np.repeat(np.diff(mu), len(SAMPLES)) / len(SAMPLES),
            abs(wrapped(angles[:, None] - known)).argmin(1),
        )
        for number in np.unique(nearest):
            own, moments = owner == number, nearest == number
            (left, right), (bottom, top) = (x[own] + sides).clip(*x_jaws), (y[own] + sides).clip(*y_jaws)
            heights = np.diff(edges[:, None].clip(bottom, top), axis=0)
            under = heights.any(axis=1)
            clipped = moving[moments][:, :, under, None].clip(left, right)
            opened = ((clipped[:, 1] - clipped[:, 0]) * heights[under]).sum(axis=1)
            total[own] += weights[moments] @ (
                (1 - transmission) * opened + transmission * (right - left) * (top - bottom)
            )
    return total / beamlets["width_mm"] ** 2


def seconds_within_limits(plan, machine):
    seconds = []
    for beam, (_, mu, tips, _, _) in zip(plan.BeamSequence, fields(plan), strict=True):
        turns, travel = np.diff(gantry_of(beam)), abs(np.diff(tips, axis=0)).max(axis=(1, 2))
        directions = [point.GantryRotationDirection for point in beam.ControlPointSequence]
        assert directions == ["CW" if turn > 0 else "CC" for turn in turns] + ["NONE"] and len(set(directions)) == 2
        assert len(mu) <= machine["max_control_points"] and (abs(turns).max() <= 2 + 2e-3 or len(mu) == 60)
        assert (tips[:, 1] - tips[:, 0]).min() >= machine["min_gap_mm"] and np.ptp(tips, axis=2).max() <= machine[
            "span_mm"
        ]
        assert tips[:, 0].max() <= machine["overtravel_mm"] and tips[:, 1].min() >= -machine["overtravel_mm"]
        rates = np.diff(mu) / abs(turns)
        assert machine["min_mu_per_degree"] <= rates.min() and rates.max() <= machine["max_mu_per_degree"]
        speeds = ("leaf_speed_mm_per_s", "mu_per_minute", "gantry_degrees_per_s")
        times = [
            part / machine[speed] for part, speed in zip((travel, 60 * np.diff(mu), abs(turns)), speeds, strict=True)
        ]
        seconds.append(np.max(times, axis=0).sum())
    return seconds


def test_random_arcs_replay_to_their_fluence_within_the_limits(server, tmp_path):
    for seed in range(18):
        job = arc_job(seed)
        result = server.result(server.post("/v1/jobs", job))
        content, delivery = dicom(server, result, "plan"), result["delivery"]
        plan = pydicom.dcmread(io.BytesIO(content))
        assert_valid(content, tmp_path / "plan.dcm")
        seconds = seconds_within_limits(plan, delivery["machine"])
        assert [arc["seconds"] for arc in delivery["arcs"]] == pytest.approx(seconds)
        assert sum(seconds) <= job["model"]["delivery"].get("max_seconds", np.inf)
        wanted = np.array(result["fluence"]) * delivery["mu_per_fluence"] / 30
        given = replay(plan, job["geometry"]["beamlets"], delivery["transmission"])
        assert abs(given - wanted).max() <= 0.01 * wanted.max(), seed
        assert 45 < (np.array(job["dose"]) @ result["fluence"])[:15].mean() < 70, seed


def test_pymedphys_reads_an_agility_arc(server):
    result = server.result(server.post("/v1/jobs", arc_job(3)))
    read = pymedphys.Delivery.from_dicom(pydicom.dcmread(io.BytesIO(dicom(server, result, "plan"))))
    assert read.monitor_units[-1] == pytest.approx(result["delivery"]["mu"])
    assert (read.gantry[0], max(read.gantry), read.gantry[-1]) == (-179, 179, -179)


def test_an_open_rectangle_has_the_least_complexity(server):
    """Each of 3 × 2 beamlets of 10 mm has its own voxel, in all 12 beams."""
    places = [(beam, x, y) for beam in range(12) for y in (-5, 5) for x in (-10, 0, 10)]
    beamlets = dict(zip(("beam", "x_mm", "y_mm"), np.transpose(places).tolist(), strict=True))
    delivery = {"technique": "vmat", "arcs": 1}
    job = {
        "dose": np.tile(np.eye(6), 12).tolist(),
        "structures": {"T": list(range(6))},
        "geometry": {"beamlets": beamlets | {"width_mm": 10, "gantry_degrees": list(range(0, 360, 30))}},
        "model": {"objectives": [{"function": "conformity", "structure": "T", "dose": 2}], "prescription": 2},
    }
    # So few MU that every leaf must stay wide open.
    job["model"]["delivery"] = delivery | {"machine": {"max_mu_per_degree": 0.25}}
    [arc] = server.result(server.post("/v1/jobs", job))["delivery"]["arcs"]
    figures = [
        arc[name]
        for name in ("modulation_complexity_score", "edge_metric_per_mm", "small_aperture_score", "mu_per_cgy")
    ]
    assert figures == pytest.approx([1, 2 * 30 / 600, 0, 0.25 * 358 / 200], abs=1e-3)

"""A study's CT and contours as voxels, and the dose grid over them. Arrays run along z, y and x."""

from collections import defaultdict
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files import Json
from ._folder import SLICE_TOLERANCE_MM, Study, refusal

Mask = NDArray[np.bool_]
# A row for each point, with its x, y and z.
Outline = NDArray[np.float64]
# Halfway between air and water.
SKIN_HU = -500
# A contour with this share of the tissue in its slices is the body's outline.
BODY_SHARE = 0.6


@dataclass
class Anatomy:
    ct: Any
    """pyRadPlan's."""
    voxels: dict[str, NDArray[np.int32]]
    """Each structure's flat indices in the CT."""
    notes: list[Json]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.ct.cube_hu.GetSize()[::-1])

    @property
    def spacing_mm(self) -> NDArray[np.float64]:
        return np.array(self.ct.cube_hu.GetSpacing()[::-1])

    def mask(self, *names: str) -> Mask:
        mask = np.zeros(self.shape, bool)
        for name in names:
            mask.flat[self.voxels[name]] = True
        return mask


def read_ct(study: Study) -> Any:
    from pyRadPlan.io.dicom._import_ct import import_ct

    files = [str(image.filename) for image in study.slices]
    try:
        ct = import_ct(str(Path(files[0]).parent), files)
    except (RuntimeError, ValueError) as error:
        raise refusal(f"the CT cannot be read: {str(error).strip().splitlines()[-1]}") from error
    stated = [float(image.ImagePositionPatient[2]) for image in study.slices]
    if len(ct.z) != len(stated) or not np.allclose(ct.z, stated, rtol=0, atol=2 * SLICE_TOLERANCE_MM):
        raise refusal(f"the CT has {len(stated)} slices, but {len(ct.z)} were read; a file may be damaged or repeated")
    return ct


def depths(outlines: list[Outline]) -> list[int]:
    """For each outline of one slice, how many others enclose it. One at an odd depth is a hole."""
    from matplotlib.path import Path as Polygon

    polygons = [Polygon(points[:, :2]) for points in outlines]
    encloses = [[bool(outer.contains_points(inner.vertices).all()) for outer in polygons] for inner in polygons]
    return [sum(row) - row[own] for own, row in enumerate(encloses)]


def fill(ct: Any, outlines: list[Outline]) -> Mask:
    """The voxels whose centres lie in any of the outlines, as pyRadPlan finds them."""
    from pyRadPlan.io.dicom._import_cst import _compute_segment_mask

    contours = [SimpleNamespace(ContourGeometricType="CLOSED_PLANAR", ContourData=points) for points in outlines]
    return np.asarray(_compute_segment_mask(ct, SimpleNamespace(ContourSequence=contours)).T > 0)


def voxels_inside(ct: Any, contours: list[Any]) -> tuple[NDArray[np.int32], bool]:
    """And whether the contours reach past the CT's slices. pyRadPlan alone would fill their holes."""
    z, slices, is_cut = np.asarray(ct.z), defaultdict(list), False
    for contour in contours:
        points = np.array(contour.get("ContourData") or [], float).reshape(-1, 3)
        if str(contour.get("ContourGeometricType")).startswith("CLOSED") and len(points) > 2:
            nearest = z[np.abs(z - points[0, 2]).argmin()]
            if abs(nearest - points[0, 2]) > (z[1] - z[0]) / 2 + SLICE_TOLERANCE_MM:
                is_cut = True
            else:
                slices[nearest, points[0, 2].round(1)].append(np.c_[points[:, :2], np.full(len(points), nearest)])
    levels = defaultdict(list)
    for outlines in slices.values():
        for outline, depth in zip(outlines, depths(outlines) if outlines[1:] else [0], strict=True):
            levels[depth].append(outline)
    masks = (fill(ct, outlines) for outlines in levels.values())
    return np.flatnonzero(reduce(np.logical_xor, masks) if levels else []).astype(np.int32), is_cut


def add_body(anatomy: Anatomy) -> None:
    """pyRadPlan takes all outside the contours for air, so without the body's outline the dose would be wrong."""
    import scipy.ndimage
    import SimpleITK as sitk

    labels, count = scipy.ndimage.label(sitk.GetArrayViewFromImage(anatomy.ct.cube_hu) > SKIN_HU)
    if not count:
        raise refusal(f"the CT shows only air: no voxel is over {SKIN_HU} HU")
    tissue = labels == 1 + np.bincount(labels[labels > 0])[1:].argmax()
    drawn = np.flatnonzero(anatomy.mask(*anatomy.voxels).any(axis=(1, 2)))
    wanted = BODY_SHARE * tissue[drawn].sum()
    if any(tissue.flat[voxels].sum() >= wanted for voxels in anatomy.voxels.values() if len(voxels)):
        return
    name = "Body"
    while name in anatomy.voxels:
        name += "_"
    anatomy.voxels[name] = np.flatnonzero([scipy.ndimage.binary_fill_holes(plane) for plane in tissue]).astype(np.int32)
    anatomy.notes.append({"code": "body_made_from_ct", "structure": name, "hu": SKIN_HU})


def read_anatomy(study: Study) -> Anatomy:
    anatomy = Anatomy(read_ct(study), {}, [])
    drawn = {roi.get("ReferencedROINumber"): roi for roi in study.structure_set.ROIContourSequence}
    for roi in study.structure_set.get("StructureSetROISequence", []):
        name = str(roi.get("ROIName") or f"ROI {roi.get('ROINumber')}").strip()
        if name in anatomy.voxels:
            raise refusal(f"two structures are named `{name}`")
        try:
            contours = drawn.get(roi.get("ROINumber"), {}).get("ContourSequence") or []
            anatomy.voxels[name], is_cut = voxels_inside(anatomy.ct, contours)
        except ValueError as error:
            raise refusal(f"a contour of `{name}` is damaged: {error}") from error
        if is_cut:
            anatomy.notes.append({"code": "contour_past_ct", "structure": name})
    if not any(map(len, anatomy.voxels.values())):
        raise refusal("none of the contours lies in the CT")
    add_body(anatomy)
    return anatomy


class DoseGrid:
    """Every few voxels of the CT, in the box around the contours. A row is in a structure if its CT voxel is."""

    def __init__(self, anatomy: Anatomy, wanted_mm: float) -> None:
        self.anatomy, inside = anatomy, anatomy.mask(*anatomy.voxels)
        self.step = np.maximum(np.round(wanted_mm / anatomy.spacing_mm), 1).astype(int)
        extents = [np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        low, high = np.array([(extent[0], extent[-1]) for extent in extents]).T
        # One more row on each side, where the CT has it, so that a viewer finds every contour inside the grid.
        self.first = np.where(low >= self.step, low - self.step, low % self.step)
        self.shape = (np.minimum(high + self.step, np.array(anatomy.shape) - 1) - self.first) // self.step + 1

    def geometry(self) -> dict[str, Any]:
        spacing, corner = self.anatomy.spacing_mm, np.array(self.anatomy.ct.cube_hu.GetOrigin()[::-1])
        return {
            "shape_zyx": self.shape,
            "spacing_mm": self.step * spacing,
            "origin_mm": corner + self.first * spacing,
            "voxel_of_row": np.arange(self.shape.prod()),
        }

    def structures(self) -> tuple[dict[str, NDArray[np.intp]], list[Json]]:
        """Each one's rows, and a note for each that falls between them."""
        rows = {}
        notes: list[Json] = []
        for name, voxels in self.anatomy.voxels.items():
            offsets = np.array(np.unravel_index(voxels, self.anatomy.shape)).T - self.first
            own = offsets[(offsets % self.step == 0).all(axis=1)]
            if len(voxels) and not len(own):
                own = offsets
                notes.append({"code": "structure_between_voxels", "structure": name})
            nearest = np.round(own / self.step).astype(int).T
            rows[name] = np.unique(np.ravel_multi_index(tuple(nearest), tuple(self.shape), mode="clip"))
        return rows, notes

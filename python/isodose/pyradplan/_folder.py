"""Finds one CT and its structure set in a folder, and refuses what would be read wrongly."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError

HEAD_FIRST_SUPINE = (1, 0, 0, 0, 1, 0)
# How far a slice may lie from its place in an even stack.
SLICE_TOLERANCE_MM = 0.1
# For each field of a model's `patient`, its DICOM attribute.
IDENTITY = {
    "name": "PatientName",
    "id": "PatientID",
    "study_uid": "StudyInstanceUID",
    "frame_of_reference_uid": "FrameOfReferenceUID",
}
DETAILS = {
    "birth_date": "PatientBirthDate",
    "sex": "PatientSex",
    "study_date": "StudyDate",
    "study_time": "StudyTime",
    "study_id": "StudyID",
    "study_description": "StudyDescription",
    "accession_number": "AccessionNumber",
    "referring_physician": "ReferringPhysicianName",
}


def refusal(detail: str) -> InputError:
    return InputError("invalid_file", detail, "/folder")


@dataclass
class Study:
    slices: list[Any]
    """pydicom's datasets without their pixels, from foot to head."""
    structure_set: Any

    def patient(self) -> dict[str, str]:
        texts = {field: str(self.slices[0].get(name) or "").strip() for field, name in (IDENTITY | DETAILS).items()}
        texts["structure_set_uid"] = str(self.structure_set.get("SOPInstanceUID", ""))
        return {field: text for field, text in texts.items() if text}

    def checksum(self) -> str:
        digest = hashlib.sha256()
        for dataset in (*self.slices, self.structure_set):
            digest.update(Path(dataset.filename).read_bytes())
        return digest.hexdigest()


def headers(folder: Path) -> list[Any]:
    import pydicom

    found = {}
    for file in sorted(path for path in folder.rglob("[!.]*") if path.is_file()):
        with file.open("rb") as stream:
            has_preamble = stream.read(132)[128:] == b"DICM"
        if has_preamble or file.suffix.lower() == ".dcm":
            try:
                dataset = pydicom.dcmread(str(file), stop_before_pixels=True, force=True)
                # A second copy of a file is no second image.
                found[dataset.get("SOPInstanceUID", file), dataset.get("Modality")] = dataset
            except Exception as error:
                raise refusal(f"{file} is damaged: {error}") from error
    return list(found.values())


def one_series(folder: Path, images: list[Any]) -> list[Any]:
    series: dict[str, list[Any]] = {}
    for image in images:
        series.setdefault(image.get("SeriesInstanceUID", ""), []).append(image)
    if not series:
        raise refusal(f"there is no CT in {folder}")
    if len(series) > 1:
        names = (f"`{own[0].get('SeriesDescription') or uid}` with {len(own)} slices" for uid, own in series.items())
        raise refusal(f"{folder} holds {len(series)} CT series: {', '.join(names)}. Give a folder with only one")
    if len({Path(image.filename).parent for image in images}) > 1:
        raise refusal("the CT's slices lie in several folders; put them into one")
    needed = ("SeriesInstanceUID", "ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing")
    if len(images) < 2 or not all(image.get(name) for image in images for name in needed):
        raise refusal("the CT must be a series of at least two slices, each in a file of its own with its position")
    return sorted(images, key=lambda image: float(image.ImagePositionPatient[2]))


def check_position(slices: list[Any]) -> None:
    for image in slices:
        if (position := image.get("PatientPosition") or "HFS") != "HFS":
            raise refusal(f"the patient's position is {position}, and only head first supine (HFS) can be planned")
        if not np.allclose(np.array(image.ImageOrientationPatient, float), HEAD_FIRST_SUPINE, atol=1e-4):
            found = f"the CT's orientation is {image.ImageOrientationPatient}"
            raise refusal(f"{found}, and only axial slices in the position head first supine (HFS) can be planned")


def check_spacing(slices: list[Any]) -> None:
    """pyRadPlan takes the slices to be evenly spaced, and would shift the anatomy where they are not."""
    corners = np.array([image.ImagePositionPatient for image in slices], float)
    steps = np.diff(corners[:, 2])
    if np.ptp(corners[:, :2], axis=0).max() > SLICE_TOLERANCE_MM:
        raise refusal("the CT's slices are shifted against each other, as with a tilted gantry; resample it first")
    if (
        steps.min() <= 0
        or np.abs(corners - np.linspace(corners[0], corners[-1], len(corners))).max() > SLICE_TOLERANCE_MM
    ):
        found = f"the CT's slices are {steps.min():g} to {steps.max():g} mm apart"
        raise refusal(f"{found}, but must be evenly spaced. A file may be missing; otherwise resample the CT")


def one_structure_set(folder: Path, found: list[Any], image: Any) -> Any:
    if not found:
        raise refusal(f"there are no contours in {folder}: it has no RT Structure Set")
    if len(found) > 1:
        names = ", ".join(Path(dataset.filename).name for dataset in found)
        raise refusal(f"{folder} holds {len(found)} structure sets: {names}. Give a folder with only one")
    [dataset] = found
    if not any(roi.get("ContourSequence") for roi in dataset.get("ROIContourSequence", [])):
        raise refusal(f"the structure set {dataset.filename} has no contours")
    if str(dataset.get("PatientID", "")).strip() != str(image.get("PatientID", "")).strip():
        raise refusal("the structure set and the CT are of different patients: their patient IDs differ")
    frames = {roi.get("ReferencedFrameOfReferenceUID") for roi in dataset.get("StructureSetROISequence", [])}
    if frames - {None, "", image.get("FrameOfReferenceUID")}:
        raise refusal("the contours were drawn in another frame of reference than the CT's")
    return dataset


def find_study(folder: Path) -> Study:
    if not folder.is_dir():
        raise refusal(f"there is no folder {folder}")
    files = headers(folder)
    images = [each for each in files if each.get("Modality") == "CT" and "LOCALIZER" not in each.get("ImageType", ())]
    slices = one_series(folder, images)
    check_position(slices)
    check_spacing(slices)
    structure_sets = [each for each in files if each.get("Modality") == "RTSTRUCT"]
    return Study(slices, one_structure_set(folder, structure_sets, slices[0]))

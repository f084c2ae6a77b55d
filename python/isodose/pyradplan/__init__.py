"""Planning with pyRadPlan 0.5, which reads DICOM and computes the dose. Install it with the extra `isodose[dicom]`."""

from ._case import Case, case, matrices
from ._plan_dicom import plan_dicom
from ._stand_in import fluence_optimization

__all__ = ["Case", "case", "fluence_optimization", "matrices", "plan_dicom"]

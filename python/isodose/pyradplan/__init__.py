"""Planning on the matrices of pyRadPlan 0.5. Install it with the extra `isodose[pyradplan]`."""

from ._case import Case, case, matrices
from ._stand_in import fluence_optimization

__all__ = ["Case", "case", "fluence_optimization", "matrices"]

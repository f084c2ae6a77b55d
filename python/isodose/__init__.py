"""A radiotherapy fluence optimiser, whose plans are proven near the optimum. Research software, not a medical device.

`solve` and `plan_dicom` plan on this machine, and `Client` on a server. All give a `Result`. `isodose.pyradplan` takes
pyRadPlan's objects.
"""

from . import pyradplan
from ._client import Client, Job
from ._dicom import plan_dicom
from ._errors import Error, InputError, Unavailable
from ._local import solve, solve_files
from ._result import Blend, Result
from ._table import Table

__all__ = [
    "Blend",
    "Client",
    "Error",
    "InputError",
    "Job",
    "Result",
    "Table",
    "Unavailable",
    "plan_dicom",
    "pyradplan",
    "solve",
    "solve_files",
]

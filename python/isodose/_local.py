"""Planning on this machine, through the `isodose` program that the wheel carries."""

import importlib.metadata
import json
import os
import shutil
import subprocess
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ._errors import Error, InputError, error_of
from ._files import AnyPath, Json, Matrices, Matrix, Model, Structures, read_model, to_json, write_case
from ._progress import Observer, Progress, observer_for
from ._result import Blend, Result

MOST_THREADS = 1024


@cache
def installed_program() -> str | None:
    """The wheel's own, whether or not its environment is on the PATH."""
    try:
        files = importlib.metadata.files("isodose") or []
    except importlib.metadata.PackageNotFoundError:
        files = []
    own = (str(file.locate()) for file in files if file.name in ("isodose", "isodose.exe"))
    return next(filter(os.path.isfile, own), None) or shutil.which("isodose")


def program() -> str:
    found = os.environ.get("ISODOSE_BINARY") or installed_program()
    if not found or not shutil.which(found):
        raise Error("internal", "the isodose program is missing; install the wheel again, or set ISODOSE_BINARY")
    return found


def run(folder: Path, arguments: Sequence[AnyPath], observe: Observer) -> bytes:
    """Returns its standard output. Ctrl-C, or any other exception, ends the program too."""
    problem, last_line = None, b""
    with (folder / "output").open("wb") as output:
        command = [program(), *arguments, "--json"]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.PIPE) as process:
            try:
                for last_line in process.stderr or ():
                    if last_line.startswith(b'{"progress":'):
                        observe(json.loads(last_line)["progress"])
                    elif last_line.startswith(b'{"warning":'):
                        warnings.warn(json.loads(last_line)["warning"], stacklevel=2)
                    elif last_line.startswith(b'{"problem":'):
                        problem = json.loads(last_line)["problem"]
            except BaseException:
                process.kill()
                process.wait()
                raise
    if problem:
        raise error_of(problem)
    # 3 is for a plan that misses the constraints, which is an answer.
    if process.returncode not in (0, 3):
        said = last_line.decode(errors="replace").strip()
        cause = ", perhaps for want of memory" if process.returncode < 0 else ""
        raise Error("crashed", f"isodose ended with status {process.returncode}{cause}: {said}")
    return (folder / "output").read_bytes()


@dataclass
class KeptPlan:
    """What `isodose solve --keep` wrote. It holds no matrix."""

    content: bytes

    def __call__(self, path: Path) -> None:
        with TemporaryDirectory() as name:
            Path(name, "kept.json").write_bytes(self.content)
            run(Path(name), ["export", Path(name, "kept.json"), "--save", path.absolute()], print)


def plan_with(
    command: Sequence[AnyPath],
    model: Json,
    flags: Sequence[AnyPath],
    keep: str,
    progress: Progress,
    threads: int | None,
) -> Result:
    """Runs `command` on the model. `keep` is its flag for a file with the whole plan."""
    if threads is not None and not (isinstance(threads, Integral) and 1 <= int(threads) <= MOST_THREADS):
        detail = f"`threads` is {threads!r}, but must be a whole number from 1 to {MOST_THREADS}"
        raise InputError("invalid_value", detail, "/threads")
    with TemporaryDirectory() as name, observer_for(progress) as observe:
        written, kept, dose, dvh = (Path(name, file) for file in ("model.json", "kept.json", "dose.npy", "dvh.json"))
        flags = [*flags, keep, kept, "--save", dose, "--save", dvh]
        if threads is not None:
            flags = [*flags, "--threads", str(int(threads))]
        written.write_bytes(to_json(model, "/model"))
        report = run(Path(name), [*command, written, *flags], observe)
        return Result(json.loads(report), np.load(dose), json.loads(dvh.read_bytes()), KeptPlan(kept.read_bytes()))


def solve_files(
    case: AnyPath,
    model: Model | None = None,
    *,
    goals: AnyPath | None = None,
    start_from: Result | Blend | None = None,
    progress: Progress = True,
    threads: int | None = None,
) -> Result:
    """As `solve`, for a folder or file in any format that isodose reads. A matRad file brings a model of its own.

    goals: a sheet of goals to add to the model.
    """
    if start_from is not None and not isinstance(start_from, Result | Blend):
        raise InputError("invalid_value", "`start_from` is an earlier result or blend", "/model/start_from")
    model = read_model(model)
    flags: list[AnyPath] = [] if goals is None else ["--goals", Path(goals).absolute()]
    with TemporaryDirectory() as folder:
        if isinstance(start_from, Result) and isinstance(start_from._export, KeptPlan):
            Path(folder, "start.json").write_bytes(start_from._export.content)
            flags += ["--start-from", Path(folder, "start.json")]
        elif start_from is not None:
            model["start"] = start_from.fluence
        return plan_with(["solve", Path(case).absolute()], model, flags, "--keep", progress, threads)


def solve(
    dose: Matrix,
    structures: Structures,
    model: Model,
    geometry: Json | None = None,
    *,
    scenarios: Sequence[Matrix] = (),
    matrices: Matrices | None = None,
    start_from: Result | Blend | None = None,
    progress: Progress = True,
    threads: int | None = None,
) -> Result:
    """Plans one case. It needs no server, and stops on Ctrl-C.

    dose: a SciPy or NumPy matrix of voxels × beamlets, in Gy for one unit of fluence.
    structures: each one's 0-based rows, or a mask with one value for each row.
    model: goals, objectives and constraints, as in docs/model.md; a dict, or a JSON file.
    geometry: where the voxels and beamlets are, which volumes in cc, margins, delivery and DICOM need.
    scenarios: further matrices like `dose`.
    matrices: for particles, `alpha_dose`, `sqrt_beta_dose` and `let_dose`. With scenarios, a list for each name.
    start_from: an earlier plan of this case, for a quicker re-plan.
    progress: whether to show a bar, or a function that gets each progress event.
    """
    with TemporaryDirectory() as folder:
        write_case(Path(folder), dose, structures, geometry, scenarios, matrices)
        return solve_files(folder, model, start_from=start_from, progress=progress, threads=threads)

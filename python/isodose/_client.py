"""Planning on a server."""

import io
import itertools
import os
import re
import time
import uuid
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike

from ._errors import Error, InputError, Unavailable, error_of
from ._events import STILL_THERE, Event, read_events
from ._files import COMPANIONS, AnyPath, Json, Matrices, Matrix, Model, Structures, read_model, to_json, write_case
from ._http import FIRST_PAUSE, Body, Connection
from ._progress import Progress, observer_for
from ._result import QUANTITIES, Blend, Result
from ._table import printable

PARTS = ("fluence", "dose", "dvh", "goals", "plan")
# Of a job, in characters.
LONGEST_NAME = 200
Label = TypeVar("Label", bound=Hashable)


def json_body(value: Json) -> Body:
    return Body("application/json", [to_json(value, "/model")])


def parts_of(case: Path) -> list[tuple[str, bytes | Path]]:
    """Each file with its form field. As in `isodose solve`, a folder's `Beams` are taken too."""
    if case.is_file():
        return [("dose", case)]
    if not case.is_dir():
        raise InputError("invalid_file", f"there is no file or folder {case}")
    files = [file for folder in (case, case / "Beams") for file in folder.glob("[!.]*") if file.is_file()]
    parts: list[tuple[str, bytes | Path]] = []
    for file in sorted(files, key=lambda file: (len(file.name), file.name)):
        stem = file.name.lower().split(".")[0]
        repeated = next((field for field in ("scenario", *COMPANIONS) if stem.startswith(field)), None)
        if repeated or stem in ("dose", "structures", "geometry", "index_base"):
            parts.append((repeated or stem, file))
        elif file.name.endswith((".mat", ".mat.gz", ".h5", "MetaData.json", "PlannerBeams.json")):
            parts.append(("case", file))
    return parts


@dataclass
class Job:
    """A job on a server. It runs whether or not anybody waits for it."""

    _connection: Connection
    id: str

    @property
    def _path(self) -> str:
        return f"/v1/jobs/{quote(self.id, safe='')}"

    def _call(self, method: str, route: str, body: Body | None = None) -> bytes:
        return self._connection.call(method, self._path + route, body)

    def _object(self, method: str, route: str, field: str, body: Body | None = None) -> dict[str, Any]:
        return self._connection.object_in(self._call(method, route, body), field)

    def _resume(self, after: str) -> Iterator[Event]:
        """Opens the stream and waits for an event, since one that ends without any is no sign of life."""
        events = read_events(self._connection, f"{self._path}/events?after={quote(after, safe='')}")
        try:
            return itertools.chain([next(events)], events)
        except StopIteration:
            raise Unavailable("unavailable", f"the events of job {self.id} keep breaking off") from None

    def state(self) -> Json:
        """Its `status`, `progress`, `model` and more."""
        return self._object("GET", "", "status")

    def events(self) -> Iterator[tuple[str, Json]]:
        """Each event's kind and data, from the first to `done`. A stream that breaks is resumed."""
        after = "0"
        while True:
            for event in self._connection.patiently(partial(self._resume, after)):
                if event is not STILL_THERE:
                    after = event.id
                    yield event.kind, event.data
                if event.kind == "done":
                    return
            time.sleep(FIRST_PAUSE)

    def result(self, progress: Progress = True) -> Result:
        """Waits for it. A job that was cancelled while it ran has its best plan so far."""
        with observer_for(progress) as observe:
            for kind, data in self.events():
                if kind == "progress":
                    observe(data)
        if data.get("error"):
            raise error_of(data["error"])
        report = self._object("GET", "/result", "outcome")
        if not data.get("case_id"):
            return Result(report, np.empty(0), {"dose": [], "structures": {}}, self._download)
        dose = np.load(io.BytesIO(self._call("GET", "/dose?format=npy")))
        return Result(report, dose, self._object("GET", "/dvh", "structures"), self._download)

    def _download(self, path: Path) -> None:
        quantity = next((name for name in QUANTITIES if re.search(rf"(^|[\W_]){name}$", path.stem)), None)
        named = [part for part in PARTS if part in path.stem] or ["dose"] * bool(quantity)
        if not named or named[1:] not in ([], ["plan"]):
            raise InputError("invalid_value", f"{path} must name one of {', '.join(PARTS)}, as dose.nrrd does")
        which = f"&quantity={quantity}" if quantity and named[0] == "dose" else ""
        route = f"{self._path}/{named[0]}?format={quote(path.suffix[1:], safe='')}{which}"
        path.write_bytes(self._connection.download(route))

    def cancel(self) -> None:
        self._object("POST", "/cancel", "status")

    def erase(self) -> None:
        """With its result."""
        self._connection.erase(self._path)

    def replan(self, model: Model, *, name: str | None = None) -> "Job":
        """Plans the same case with another model, starting from this job's plan."""
        request = {
            "case_id": self.state()["case_id"],
            "model": {**read_model(model), "start_from": self.id},
            "name": name,
        }
        return submit(self._connection, request)

    def navigate(self, weights: ArrayLike) -> Blend:
        """A blend of the plans of this job's Pareto front, with one weight for each."""
        blend = self._object("POST", "/navigate", "dose", json_body({"weights": np.asarray(weights), "dose": True}))
        return Blend(blend, np.array(blend.pop("dose")), blend.pop("dvh"))


def submit(connection: Connection, request: Json, key: str | None = None) -> Job:
    # Every try has the same key, so a lost answer cannot make a second job.
    answer = connection.call("POST", "/v1/jobs", json_body(request), {"Idempotency-Key": key or uuid.uuid4().hex})
    return Job(connection, connection.object_in(answer, "id")["id"])


class Client:
    """A server at `url`, by default `ISODOSE_SERVER` or port 8080 of this machine. `key` defaults to `ISODOSE_KEY`.

    timeout: seconds that the server may stay silent.
    patience: seconds for which a call is tried again while the server is away or busy.
    """

    def __init__(
        self, url: str | None = None, key: str | None = None, *, timeout: float = 45, patience: float = 60
    ) -> None:
        url = (url or os.environ.get("ISODOSE_SERVER") or "http://127.0.0.1:8080").rstrip("/")
        key = (key or os.environ.get("ISODOSE_KEY") or "").strip()
        self._connection = Connection(url if "://" in url else f"http://{url}", key, timeout, patience)

    def upload(
        self,
        dose: Matrix,
        structures: Structures,
        geometry: Json | None = None,
        *,
        scenarios: Sequence[Matrix] = (),
        matrices: Matrices | None = None,
        name: str | None = None,
    ) -> str:
        """Stores a case, and returns its id. The arguments are those of `isodose.solve`."""
        with TemporaryDirectory() as folder:
            write_case(Path(folder), dose, structures, geometry, scenarios, matrices)
            return self.upload_files(folder, name=name)

    def upload_files(self, case: AnyPath, *, name: str | None = None) -> str:
        """The same for a folder or a file. The same files give the same case."""
        parts = parts_of(Path(case)) + ([("name", str(name).encode())] if name else [])
        return self._connection.object_in(self._connection.call("POST", "/v1/cases", Body.form(parts)), "id")["id"]

    def erase_case(self, case: str) -> None:
        """With its jobs and their results."""
        self._connection.erase(f"/v1/cases/{quote(str(case), safe='')}")

    def submit(
        self,
        case: str,
        model: Model | None = None,
        *,
        name: str | None = None,
        priority: int = 0,
        idempotency_key: str | None = None,
    ) -> Job:
        """Queues a job on a stored case. A later call with the same `idempotency_key` gets the same job."""
        read = None if model is None else read_model(model)
        request = {"case_id": case, "model": read, "name": name, "priority": priority}
        return submit(self._connection, request, idempotency_key)

    def job(self, id: str) -> Job:
        return Job(self._connection, str(id))

    def solve(
        self,
        dose: Matrix,
        structures: Structures,
        model: Model,
        geometry: Json | None = None,
        *,
        scenarios: Sequence[Matrix] = (),
        matrices: Matrices | None = None,
        progress: Progress = True,
    ) -> Result:
        """As `isodose.solve`. Ctrl-C cancels the job. The case and the job stay on the server."""
        job = self.submit(self.upload(dose, structures, geometry, scenarios=scenarios, matrices=matrices), model)
        try:
            return job.result(progress)
        except KeyboardInterrupt:
            job.cancel()
            raise

    def cohort(
        self, cases: Mapping[Label, str], model: Model, *, progress: Progress = True
    ) -> dict[Label, Result | Error]:
        """Plans each stored case from one protocol. A patient who cannot be planned gets the error, and stops no other.

        cases: for each patient's label, the case's id. Ctrl-C cancels the jobs that are left.
        """
        model = read_model(model)
        jobs: dict[Label, Job] = {}
        outcomes: dict[Label, Result | Error] = {}
        try:
            for label, case in cases.items():
                try:
                    jobs[label] = self.submit(case, model, name=printable(str(label))[:LONGEST_NAME])
                except InputError as error:
                    outcomes[label] = error
            for label, job in jobs.items():
                try:
                    outcomes[label] = job.result(progress)
                except Unavailable:
                    raise
                except Error as error:
                    outcomes[label] = error
        except KeyboardInterrupt:
            for label in jobs.keys() - outcomes.keys():
                jobs[label].cancel()
            raise
        return {label: outcomes[label] for label in cases}

"""Planning on a server."""

import io
import json
import os
import re
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from http.client import HTTPException, HTTPResponse
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import quote

import numpy as np
from numpy.typing import ArrayLike

from ._errors import Error, InputError, Unavailable, error_of
from ._files import COMPANIONS, AnyPath, Json, Matrices, Matrix, Structures, to_json, write_case
from ._http import FIRST_PAUSE, Body, Connection
from ._progress import Observer, observer_for
from ._result import QUANTITIES, Blend, Result

PARTS = ("fluence", "dose", "dvh", "goals", "plan")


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

    def _open_events(self, stream: ExitStack, after: str) -> HTTPResponse:
        return stream.enter_context(self._connection.open("GET", f"{self._path}/events?after={after}", None, {}))

    def state(self) -> Json:
        """Its `status`, `progress`, `model` and more."""
        return json.loads(self._call("GET", ""))

    def events(self) -> Iterator[tuple[str, Json]]:
        """Each event's kind and data, from the first to `done`. A stream that breaks is resumed."""
        after = "0"
        while True:
            with ExitStack() as stream:
                lines = self._connection.patiently(partial(self._open_events, stream, after))
                fields: dict[str, str] = {}
                with suppress(OSError, HTTPException):
                    for line in lines:
                        name, _, value = line.decode(errors="replace").partition(":")
                        fields[name] = value.strip()
                        # Only a blank line shows that the event came whole.
                        if line == b"\n" and "data" in fields:
                            after = fields["id"]
                            yield fields["event"], json.loads(fields.pop("data"))
                            if fields["event"] == "done":
                                return
            time.sleep(FIRST_PAUSE)

    def result(self, progress: bool | Observer = True) -> Result:
        """Waits for it. A job that was cancelled while it ran has its best plan so far."""
        with observer_for(progress) as observe:
            for kind, data in self.events():
                if kind == "progress":
                    observe(data)
        if data["error"]:
            raise error_of(data["error"])
        report, dvh = (json.loads(self._call("GET", route)) for route in ("/result", "/dvh"))
        return Result(report, np.load(io.BytesIO(self._call("GET", "/dose?format=npy"))), dvh, self._download)

    def _download(self, path: Path) -> None:
        quantity = next((name for name in QUANTITIES if re.search(rf"(^|[\W_]){name}$", path.stem)), None)
        named = [part for part in PARTS if part in path.stem] or ["dose"] * bool(quantity)
        if not named or named[1:] not in ([], ["plan"]):
            raise InputError("invalid_value", f"{path} must name one of {', '.join(PARTS)}, as dose.nrrd does")
        which = f"&quantity={quantity}" if quantity and named[0] == "dose" else ""
        path.write_bytes(self._call("GET", f"/{named[0]}?format={quote(path.suffix[1:], safe='')}{which}"))

    def cancel(self) -> None:
        self._call("POST", "/cancel")

    def erase(self) -> None:
        """With its result."""
        erase(self._connection, self._path)

    def replan(self, model: Json, *, name: str | None = None) -> "Job":
        """Plans the same case with another model, starting from this job's plan."""
        request = {"case_id": self.state()["case_id"], "model": {**model, "start_from": self.id}, "name": name}
        return submit(self._connection, request)

    def navigate(self, weights: ArrayLike) -> Blend:
        """A blend of the plans of this job's Pareto front, with one weight for each."""
        blend = json.loads(self._call("POST", "/navigate", json_body({"weights": np.asarray(weights), "dose": True})))
        return Blend(blend, np.array(blend.pop("dose")), blend.pop("dvh"))


def submit(connection: Connection, request: Json, key: str | None = None) -> Job:
    # Every try has the same key, so a lost answer cannot make a second job.
    answer = connection.call("POST", "/v1/jobs", json_body(request), {"Idempotency-Key": key or uuid.uuid4().hex})
    return Job(connection, json.loads(answer)["id"])


def erase(connection: Connection, path: str) -> None:
    try:
        connection.call("DELETE", path)
    except InputError as error:
        # An earlier try may have worked although its answer was lost.
        if error.code != "not_found":
            raise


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
        parts = parts_of(Path(case)) + ([("name", name.encode())] if name else [])
        return json.loads(self._connection.call("POST", "/v1/cases", Body.form(parts)))["id"]

    def erase_case(self, case: str) -> None:
        """With its jobs and their results."""
        erase(self._connection, f"/v1/cases/{quote(case, safe='')}")

    def submit(
        self,
        case: str,
        model: Json | None = None,
        *,
        name: str | None = None,
        priority: int = 0,
        idempotency_key: str | None = None,
    ) -> Job:
        """Queues a job on a stored case. A later call with the same `idempotency_key` gets the same job."""
        request = {"case_id": case, "model": model, "name": name, "priority": priority}
        return submit(self._connection, request, idempotency_key)

    def job(self, id: str) -> Job:
        return Job(self._connection, id)

    def solve(
        self,
        dose: Matrix,
        structures: Structures,
        model: Json,
        geometry: Json | None = None,
        *,
        scenarios: Sequence[Matrix] = (),
        matrices: Matrices | None = None,
        progress: bool | Observer = True,
    ) -> Result:
        """As `isodose.solve`. Ctrl-C cancels the job. The case and the job stay on the server."""
        job = self.submit(self.upload(dose, structures, geometry, scenarios=scenarios, matrices=matrices), model)
        try:
            return job.result(progress)
        except KeyboardInterrupt:
            job.cancel()
            raise

    def cohort(
        self, cases: Mapping[str, str], model: Json, *, progress: bool | Observer = True
    ) -> dict[str, Result | Error]:
        """Plans each stored case from one protocol. A patient who cannot be planned gets the error, and stops no other.

        cases: for each patient's label, the case's id. Ctrl-C cancels the jobs that are left.
        """
        jobs: dict[str, Job] = {}
        outcomes: dict[str, Result | Error] = {}
        try:
            for label, case in cases.items():
                try:
                    jobs[label] = self.submit(case, model, name=label)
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

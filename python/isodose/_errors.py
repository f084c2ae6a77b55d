"""What can go wrong, with the codes of the HTTP API."""

from collections.abc import Mapping
from typing import Any

from ._table import printable

PASSING = {"unavailable", "queue_full", "upload_timeout"}
NOT_THE_INPUT = {"internal", "crashed", "damaged", "storage_full", "unauthorized", "forbidden", "no_result"}


class Error(Exception):
    """`code` is stable between releases. `pointer` names the part or field at fault, and may be empty."""

    def __init__(self, code: str, detail: str, pointer: str = "") -> None:
        super().__init__(code, detail, pointer)
        self.code, self.detail, self.pointer = code, detail, pointer

    def __str__(self) -> str:
        return printable(f"{self.pointer}: {self.detail}" if self.pointer else self.detail)


class InputError(Error, ValueError):
    """Something that was given cannot be used."""


class Unavailable(Error):
    """The server could not be reached, or stayed busy. The same call may work later."""

    retry_after = 0.0
    """Seconds that the server asked to be left alone."""
    may_have_worked = False
    """Whether the request may have been carried out, and only its answer lost."""


def error_of(problem: Mapping[str, Any]) -> Error:
    code = problem["code"]
    kind = Unavailable if code in PASSING else Error if code in NOT_THE_INPUT else InputError
    return kind(code, problem["detail"], problem.get("pointer") or "")

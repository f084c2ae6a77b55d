"""Requests that are repeated for as long as the server is away or busy."""

import json
import random
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from http.client import HTTPException, HTTPResponse
from pathlib import Path
from ssl import SSLCertVerificationError
from typing import Any, TypeVar
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, Request, build_opener

from ._errors import Error, Unavailable, error_of

T = TypeVar("T")
FIRST_PAUSE, LONGEST_PAUSE = 0.25, 5.0
# A server is silent while it checks an upload, which goes at least this fast.
CHECKED_BYTES_PER_SECOND = 1 << 20
BLOCK_BYTES = 1 << 20
CODES_OF_A_PROXY = {401: "unauthorized", 403: "forbidden", 408: "upload_timeout", 413: "too_large", 429: "queue_full"}
CODES_OF_A_PROXY |= dict.fromkeys((502, 503, 504), "unavailable")


@dataclass
class Body:
    """It can be sent more than once, and reads its files only as it goes."""

    media_type: str
    pieces: list[bytes | Path]

    @classmethod
    def form(cls, parts: Iterable[tuple[str, bytes | Path]]) -> "Body":
        boundary = uuid.uuid4().hex
        pieces: list[bytes | Path] = []
        for field, content in parts:
            name = content.name if isinstance(content, Path) else ""
            name = "".join("_" if c in '"\\\r\n' else c for c in name)
            head = f'--{boundary}\r\nContent-Disposition: form-data; name="{field}"; filename="{name}"\r\n\r\n'
            pieces += [head.encode(errors="replace"), content, b"\r\n"]
        return cls(f"multipart/form-data; boundary={boundary}", [*pieces, f"--{boundary}--\r\n".encode()])

    def size(self) -> int:
        return sum(piece.stat().st_size if isinstance(piece, Path) else len(piece) for piece in self.pieces)

    def __iter__(self) -> Iterator[bytes]:
        for piece in self.pieces:
            if isinstance(piece, Path):
                with piece.open("rb") as file:
                    yield from iter(lambda: file.read(BLOCK_BYTES), b"")
            else:
                yield piece


def seconds_to_wait(retry_after: str | None) -> float:
    """The header holds seconds or a date (RFC 9110, 10.2.3)."""
    text = (retry_after or "").strip()
    if text.isascii() and text.isdigit():
        return float(text)
    parts = parsedate_tz(text)
    return max(mktime_tz(parts) - time.time(), 0) if parts else 0


def refusal(response: HTTPError) -> Error:
    with response:
        try:
            error = error_of(json.loads(response.read()))
        except (ValueError, KeyError, TypeError, OSError, HTTPException):
            # From a proxy, or from something else than isodose.
            detail = f"{response.url} answered {response.code} {response.reason}"
            error = error_of({"code": CODES_OF_A_PROXY.get(response.code, "internal"), "detail": detail})
    if isinstance(error, Unavailable):
        error.retry_after = seconds_to_wait(response.headers.get("Retry-After"))
        error.may_have_worked = response.code >= 500
    return error


def stranger(url: str, answer: str) -> Error:
    return Error("internal", f"{url} answered with {answer}, so it is not isodose; a proxy may want a login")


@dataclass
class Connection:
    url: str
    key: str | None
    timeout: float
    patience: float

    def __repr__(self) -> str:
        return f"Connection({self.url!r})"

    @contextmanager
    def open(self, method: str, path: str, body: Body | None, headers: Mapping[str, str]) -> Iterator[HTTPResponse]:
        request, size = Request(self.url + path, body, dict(headers), method=method), body.size() if body else 0
        if body:
            request.add_header("Content-Type", body.media_type)
            request.add_header("Content-Length", str(size))
        if self.key:
            request.add_unredirected_header("Authorization", f"Bearer {self.key}")
        is_local = urlsplit(self.url).hostname in ("localhost", "127.0.0.1", "::1")
        opener = build_opener(ProxyHandler({} if is_local else None))
        try:
            with opener.open(request, timeout=self.timeout + size / CHECKED_BYTES_PER_SECOND) as response:
                if response.headers.get_content_type() == "text/html":
                    raise stranger(self.url, "a web page")
                yield response
        except HTTPError as error:
            raise refusal(error) from None
        except (OSError, HTTPException) as error:
            cause = error.reason if isinstance(error, URLError) else error
            kind = Error if isinstance(cause, SSLCertVerificationError) else Unavailable
            failure = kind("unavailable", f"cannot reach {self.url}: {cause}")
            if isinstance(failure, Unavailable):
                # urllib wraps only what goes wrong before the request is sent whole.
                failure.may_have_worked = not isinstance(error, URLError)
            raise failure from error

    def patiently(self, attempt: Callable[[], T]) -> T:
        deadline, pause = None, FIRST_PAUSE
        while True:
            try:
                return attempt()
            except Unavailable as error:
                deadline = deadline or time.monotonic() + self.patience
                wait = max(error.retry_after, pause * random.uniform(0.5, 1))
                if time.monotonic() + wait > deadline:
                    raise
            time.sleep(wait)
            pause = min(2 * pause, LONGEST_PAUSE)

    def call(self, method: str, path: str, body: Body | None = None, headers: Mapping[str, str] | None = None) -> bytes:
        """Only for a request that does no harm twice."""
        return self.patiently(lambda: self._exchange(method, path, body, headers or {}))[0]

    def download(self, path: str) -> bytes:
        """A file for the user, who is warned of what the server says of it."""
        content, warning = self.patiently(lambda: self._exchange("GET", path, None, {}))
        if warning:
            warnings.warn(warning, stacklevel=2)
        return content

    def _exchange(self, method: str, path: str, body: Body | None, headers: Mapping[str, str]) -> tuple[bytes, str]:
        with self.open(method, path, body, headers) as response:
            return response.read(), response.headers.get("Isodose-Warning", "")

    def object_in(self, answer: bytes | str, field: str) -> dict[str, Any]:
        """isodose's answer always has `field`."""
        try:
            value = json.loads(answer)
        except ValueError:
            raise stranger(self.url, "something else than JSON") from None
        if not isinstance(value, dict) or field not in value:
            raise stranger(self.url, f"JSON that has no `{field}`")
        return value

    def erase(self, path: str) -> None:
        may_be_gone = False

        def attempt() -> None:
            nonlocal may_be_gone
            try:
                with self.open("DELETE", path, None, {}) as response:
                    if response.status != 204:
                        raise stranger(self.url, f"the status {response.status}")
            except Unavailable as error:
                may_be_gone |= error.may_have_worked
                raise
            except Error as error:
                if not (may_be_gone and error.code == "not_found"):
                    raise

        self.patiently(attempt)

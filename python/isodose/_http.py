"""Requests that are repeated for as long as the server is away or busy."""

import json
import random
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from http.client import HTTPException, HTTPResponse
from pathlib import Path
from ssl import SSLCertVerificationError
from typing import TypeVar
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, Request, build_opener

from ._errors import Error, Unavailable, error_of

T = TypeVar("T")
FIRST_PAUSE, LONGEST_PAUSE = 0.25, 5.0
# A server is silent while it checks an upload, which goes at least this fast.
CHECKED_BYTES_PER_SECOND = 1 << 20
BLOCK_BYTES = 1 << 20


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


def refusal(response: HTTPError) -> Error:
    with response:
        try:
            return error_of(json.loads(response.read()))
        except (ValueError, KeyError, TypeError):
            # From a proxy, or from something else than isodose.
            detail = f"{response.url} answered {response.code} {response.reason}"
            return Unavailable("unavailable", detail) if response.code in (502, 503, 504) else Error("internal", detail)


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
                yield response
        except HTTPError as error:
            raise refusal(error) from None
        except (OSError, HTTPException) as error:
            cause = error.reason if isinstance(error, URLError) else error
            kind = Error if isinstance(cause, SSLCertVerificationError) else Unavailable
            raise kind("unavailable", f"cannot reach {self.url}: {cause}") from error

    def patiently(self, attempt: Callable[[], T]) -> T:
        deadline, pause = None, FIRST_PAUSE
        while True:
            try:
                return attempt()
            except Unavailable:
                deadline = deadline or time.monotonic() + self.patience
                if time.monotonic() + pause > deadline:
                    raise
            time.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, LONGEST_PAUSE)

    def call(self, method: str, path: str, body: Body | None = None, headers: Mapping[str, str] | None = None) -> bytes:
        """Only for a request that does no harm twice."""

        def attempt() -> bytes:
            with self.open(method, path, body, headers or {}) as response:
                if warning := response.headers.get("Isodose-Warning"):
                    warnings.warn(warning, stacklevel=2)
                return response.read()

        return self.patiently(attempt)

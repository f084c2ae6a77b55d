"""A job's server-sent events."""

import time
from collections.abc import Iterator
from contextlib import suppress
from http.client import HTTPException
from typing import NamedTuple

from ._files import Json
from ._http import Connection, stranger

# A stream that is still open after so many seconds works, although its job may have nothing to say.
QUIET_SECONDS = 1.0
FIELD_OF_KIND = {"progress": "iteration", "status": "status", "done": "status"}


class Event(NamedTuple):
    id: str
    kind: str
    data: Json


STILL_THERE = Event("", "", {})


def read_events(connection: Connection, path: str) -> Iterator[Event]:
    """Until the stream ends or breaks."""
    with connection.open("GET", path, None, {}) as lines, suppress(OSError, HTTPException):
        if (media_type := lines.headers.get_content_type()) != "text/event-stream":
            raise stranger(connection.url, f"{media_type} in place of events")
        opened = time.monotonic()
        fields: dict[str, str] = {}
        for line in lines:
            name, _, value = line.decode(errors="replace").partition(":")
            fields[name] = value.strip()
            # Only a blank line shows that the event came whole.
            if line in (b"\n", b"\r\n") and {"id", "data"} <= fields.keys() and fields.get("event") in FIELD_OF_KIND:
                kind = fields["event"]
                yield Event(fields["id"], kind, connection.object_in(fields.pop("data"), FIELD_OF_KIND[kind]))
            elif line.startswith(b":") and time.monotonic() - opened > QUIET_SECONDS:
                yield STILL_THERE

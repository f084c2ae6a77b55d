"""A progress bar on standard error."""

import math
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ._errors import InputError
from ._files import Json
from ._table import printable

Observer = Callable[[Json], object]
# Whether to show a bar, or a function that gets each event.
Progress = bool | Observer | None
BAR_WIDTH = 24


def line(event: Json, share: float, words: str) -> str:
    bar = ("=" * round(BAR_WIDTH * share)).ljust(BAR_WIDTH)
    return f"{event['seconds']:5.1f} s [{bar}] {printable(words)}".rstrip()


def describe(event: Json) -> str:
    if "iteration" not in event:
        return line(event, event["done"], event["working_on"])
    objective, bound = event["objective"], event["lower_bound"]
    gap = abs(objective - bound) / abs(objective) if objective and bound is not None else 1.0
    # Within a level, each of three digits of the gap is a third of the way.
    within = min(max(-math.log10(max(gap, 1e-9)) / 3, 0), 1)
    doing = event.get("working_on") or (f"gap {100 * gap:.2f} %" if gap < 1 else "")
    doing = f"the limits are proven to clash; {doing}" if event.get("infeasible") else doing
    return line(event, (event["level"] + within) / max(event["levels"], 1), f"iteration {event['iteration']}  {doing}")


@contextmanager
def observer_for(progress: Progress) -> Iterator[Observer]:
    """One line that is redrawn in a terminal or a notebook, and a line a second elsewhere."""
    if callable(progress):
        yield progress
        return
    if progress not in (None, False, True):
        raise InputError("invalid_value", "`progress` is True, False, or a function that takes an event")
    is_shown = bool(progress) and sys.stderr is not None
    redraws = is_shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    width, next_second = shutil.get_terminal_size().columns - 1, 0
    stage = None

    def show(event: Json) -> None:
        nonlocal next_second, stage
        if redraws:
            print("\r" + describe(event)[:width].ljust(width), end="", file=sys.stderr, flush=True)
        elif is_shown and (event["seconds"] >= next_second or event.get("stage") != stage):
            next_second, stage = int(event["seconds"]) + 1, event.get("stage")
            print(describe(event), file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if redraws:
            print("\r" + " " * width, end="\r", file=sys.stderr, flush=True)

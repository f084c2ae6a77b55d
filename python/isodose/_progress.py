"""A progress bar on standard error."""

import math
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ._files import Json
from ._table import printable

Observer = Callable[[Json], object]
BAR_WIDTH = 24


def describe(event: Json) -> str:
    objective, bound = event["objective"], event["lower_bound"]
    gap = abs(objective - bound) / abs(objective) if objective and bound is not None else 1.0
    # Within a level, each of three digits of the gap is a third of the way.
    within = min(max(-math.log10(max(gap, 1e-9)) / 3, 0), 1)
    filled = round(BAR_WIDTH * (event["level"] + within) / max(event["levels"], 1))
    doing = event.get("working_on") or (f"gap {100 * gap:.2f} %" if gap < 1 else "")
    bar = ("=" * filled).ljust(BAR_WIDTH)
    return f"{event['seconds']:5.1f} s [{bar}] iteration {event['iteration']}  {printable(doing)}".rstrip()


@contextmanager
def observer_for(progress: bool | Observer) -> Iterator[Observer]:
    """One line that is redrawn in a terminal or a notebook, and a line a second elsewhere."""
    if not isinstance(progress, bool):
        yield progress
        return
    is_shown = progress and sys.stderr is not None
    redraws = is_shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    width, next_second = shutil.get_terminal_size().columns - 1, 0

    def show(event: Json) -> None:
        nonlocal next_second
        if redraws:
            print("\r" + describe(event)[:width].ljust(width), end="", file=sys.stderr, flush=True)
        elif is_shown and event["seconds"] >= next_second:
            next_second = int(event["seconds"]) + 1
            print(describe(event), file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if redraws:
            print("\r" + " " * width, end="\r", file=sys.stderr, flush=True)

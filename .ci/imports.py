"""Fails if source files import each other in a circle, or a folder imports one that stands above it."""

import re
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src"
# Within a list, each may use only those after it.
LAYERS = [
    ["cli", "api", "jobs", "store", "library", "formats", "plan", "solver", "linalg"],
    [f"formats/{name}" for name in ("upload", "planners", "matlab", "matrix", "io")],
    [f"plan/{name}" for name in ("run", "report", "delivery", "search", "lower", "case", "model")],
    ["solver/interior", "solver/terms"],
]
Module = tuple[str, ...]


def module_of(file: Path) -> Module:
    parts = file.relative_to(SOURCE).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


TEXTS = {module_of(file): file.read_text() for file in SOURCE.rglob("*.rs") if file.stem not in ("main", "tests")}


def paths(module: Module) -> list[Module]:
    """Every path that the module imports, from the crate's root."""
    found = []
    for start, names in re.findall(r"(?m)^(?:pub\S* )?use ([\w:]+?)(?:::\{([^;]*)\})?;", TEXTS[module]):
        first, *rest = start.split("::")
        base = {"crate": (), "super": module[:-1]}.get(first, (*module, first))
        for name in re.findall(r"[\w:]+", names) or ["self"]:
            found.append((*base, *rest, *(part for part in name.split("::") if part != "self")))
    return found


def home(path: Module) -> Module:
    """The file that defines the item, behind any re-exports."""
    module = next(path[:length] for length in range(len(path), -1, -1) if path[:length] in TEXTS)
    passed_on = (other for other in paths(module) if path[len(module) :][:1] == other[-1:] and other != path)
    return next((home(other) for other in passed_on if other[: len(module) + 1] in TEXTS), module)


def main() -> None:
    uses = {module: {home(path) for path in paths(module)} - {module} for module in TEXTS if module}
    for layers in LAYERS:
        rank = {m: k for m in uses for k, name in enumerate(layers) if f"{'/'.join(m)}/".startswith(f"{name}/")}
        for module, other in ((user, used) for user in rank for used in uses[user] if used in rank):
            if rank[other] < rank[module]:
                sys.exit(f"{'/'.join(module)} imports {'/'.join(other)}, which stands above it")
    # A folder's files extend what its mod.rs defines, which is no circle.
    graph = {module: {other for other in others if other != module[: len(other)]} for module, others in uses.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        sys.exit("these import each other: " + ", ".join("/".join(module) for module in error.args[1]))


if __name__ == "__main__":
    main()

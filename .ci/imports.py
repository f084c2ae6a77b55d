"""Fails if source files import each other in a circle, or a folder imports one that stands above it.

Cargo keeps the order of the crates, so each is checked by itself.
"""

import re
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
# For each crate's folder, lists in which each may use only those after it.
LAYERS = {
    "src": [["cli", "api", "jobs", "store", "library"]],
    "crates/plan/src": [
        [
            "formats",
            "pencil",
            "run",
            "normalise",
            "report",
            "delivery",
            "beams",
            "goals",
            "search",
            "lower",
            "quantity",
            "case",
            "model",
        ],
        [f"formats/{name}" for name in ("upload", "planners", "matlab", "matrix", "io")],
    ],
    "crates/solver/src": [["level_set", "sequential", "interior", "descent", "terms", "linalg"]],
}
Module = tuple[str, ...]


class Crate:
    def __init__(self, source: Path) -> None:
        self.texts: dict[Module, str] = {}
        for file in source.rglob("*.rs"):
            parts = file.relative_to(source).with_suffix("").parts
            if file.stem not in ("main", "tests"):
                self.texts[parts[:-1] if file.stem in ("mod", "lib") else parts] = file.read_text()

    def paths(self, module: Module) -> list[Module]:
        """Every path in this crate that the module imports, from the crate's root."""
        found = []
        for start, names in re.findall(r"(?m)^(?:pub\S* )?use ([\w:]+?)(?:::\{([^;]*)\})?;", self.texts[module]):
            first, *rest = start.split("::")
            base = {"crate": (), "super": module[:-1]}.get(first, (*module, first))
            for name in (re.findall(r"[\w:]+", names) or ["self"]) if base in self.texts else []:
                found.append((*base, *rest, *(part for part in name.split("::") if part != "self")))
        return found

    def home(self, path: Module) -> Module:
        """The file that defines the item, behind any re-exports."""
        module = next(path[:length] for length in range(len(path), -1, -1) if path[:length] in self.texts)
        passed_on = (other for other in self.paths(module) if path[len(module) :][:1] == other[-1:] and other != path)
        return next((self.home(other) for other in passed_on), module)

    def faults(self, lists: list[list[str]]) -> list[str]:
        imports = {module: {(self.home(path), path[-1]) for path in self.paths(module)} for module in self.texts}
        found = []
        for layers in lists:
            rank = {m: k for m in imports for k, name in enumerate(layers) if f"{'/'.join(m)}/".startswith(f"{name}/")}
            for user in rank:
                above = {used for used, _ in imports[user] if rank.get(used, len(layers)) < rank[user]}
                found += [f"{'/'.join(user)} imports {'/'.join(used)}, which stands above it" for used in above]
        # A folder's files may add methods to a type of its mod.rs. Calling a function of it is a circle like any other.
        graph = {
            user: {used for used, name in items if not (used == user[: len(used)] and name[0].isupper())} - {user}
            for user, items in imports.items()
        }
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            found.append("these import each other: " + ", ".join("/".join(module) for module in error.args[1]))
        return found


if __name__ == "__main__":
    faults = [f"{folder}: {fault}" for folder, lists in LAYERS.items() for fault in Crate(ROOT / folder).faults(lists)]
    sys.exit("\n".join(faults) or None)

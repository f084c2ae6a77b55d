"""A plan, from this machine or from a server."""

import html
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from ._errors import InputError
from ._files import AnyPath, Json
from ._table import Table, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

QUANTITIES = ("physical_dose", "effect", "let_dose", "let", "least_dose", "greatest_dose")


@dataclass(repr=False, eq=False)
class Assessed:
    report: Json
    """Everything, as the HTTP API gives it."""
    dose: NDArray[np.float64]
    """One value for each voxel, in Gy over the whole course, in the nominal scenario."""
    dvh: Json
    """`dose` in Gy, and for each of `structures` the % of its volume that gets at least that."""

    @property
    def fluence(self) -> NDArray[np.float64]:
        """One value for each beamlet, over the whole course."""
        return np.array(self.report["fluence"], dtype=np.float64)

    @property
    def goals(self) -> Table:
        rows = self.report.get("goals", [])
        worst = ["worst"] if any("worst" in row for row in rows) else []
        return Table(rows, ["structure", "goal", "priority", "value", *worst, "unit", "verdict"])

    @property
    def structures(self) -> Table:
        """Each one's statistics, in Gy."""
        rows = [{"structure": name, **figures} for name, figures in self.report.get("structures", {}).items()]
        let = ["dose_averaged_let"] if any("dose_averaged_let" in row for row in rows) else []
        return Table(rows, ["structure", "min", "D95", "mean", "D2", "max", *let])

    def plot_dvh(self, ax: "Axes | None" = None, structures: Iterable[str] | None = None, **style: Any) -> "Axes":
        """Needs matplotlib. Each goal is a triangle that points to its allowed side.

        To compare plans, pass the first one's axes, and a `style` such as `linestyle="--"`.
        """
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(layout="constrained")[1]
        drawn = {line.get_gid(): line for line in ax.lines if line.get_gid()}
        for name in self.dvh["structures"] if structures is None else structures:
            colour = drawn[name].get_color() if name in drawn else f"C{len(drawn)}"
            [line] = ax.plot(self.dvh["dose"], self.dvh["structures"][name], **{"color": colour, "gid": name, **style})
            drawn.setdefault(name, line)
            if band := self.dvh.get("bands", {}).get(name):
                ax.fill_between(self.dvh["dose"], band["low"], band["high"], color=colour, alpha=0.2, linewidth=0)
            for goal in (goal for goal in self.goals if goal["structure"] == name and "volume" in goal):
                face = colour if goal["pass"] else "none"
                ax.plot(goal["dose"], goal["volume"], ">" if goal["is_at_least"] else "<", mec=colour, mfc=face)
        has_rbe = self.report.get("rbe") or self.report.get("model", {}).get("rbe")
        ax.set(xlabel="Dose, Gy(RBE)" if has_rbe else "Dose, Gy", ylabel="Volume, %")
        ax.legend(drawn.values(), [str(name).replace("$", r"\$") for name in drawn])
        return ax


@dataclass(repr=False, eq=False)
class Blend(Assessed):
    """A weighted mean of a front's plans."""

    def __repr__(self) -> str:
        return repr(self.goals or self.structures)


@dataclass(repr=False, eq=False)
class Result(Assessed):
    """A plan, and what is proven of it."""

    _export: Callable[[Path], None]

    @property
    def outcome(self) -> Literal["optimal", "feasible", "infeasible", "unresolved"]:
        """Only with the first two does the plan meet the constraints."""
        return self.report["outcome"]

    @property
    def warnings(self) -> list[str]:
        return list(self.report["warnings"])

    @property
    def warning_details(self) -> list[Json]:
        """For each of `warnings`: a stable `code`, and its figures and names."""
        return list(self.report.get("warning_details", []))

    @property
    def arcs(self) -> Table:
        """Each arc's angles, and its MU, seconds and complexity in one fraction."""
        columns = ["from", "to", "direction", "mu", "seconds", "modulation_complexity_score", "edge_metric_per_mm"]
        return Table(self.report.get("delivery", {}).get("arcs", []), columns)

    def voxels(self, quantity: str) -> NDArray[np.float64]:
        """One value for each voxel: `physical_dose`, `effect`, `let_dose`, `let`, `least_dose` or `greatest_dose`."""
        if quantity not in QUANTITIES:
            raise InputError("invalid_value", f"`{quantity}` is none of {', '.join(QUANTITIES)}")
        with TemporaryDirectory() as folder:
            self._export(Path(folder, f"{quantity}.npy"))
            return np.load(Path(folder, f"{quantity}.npy"))

    def save(self, *paths: AnyPath) -> None:
        """Each file's name says which part it is to hold, and how: `dose.dcm`, `plan.dcm`, `fluence.mat`, `dvh.svg`."""
        for path in paths:
            self._export(Path(path))

    def _summary(self) -> list[str]:
        facts = [f"{self.outcome} ({self.report['stop_reason'].replace('_', ' ')})"]
        if self.goals:
            facts.append(f"{sum(goal['pass'] for goal in self.goals)} of {len(self.goals)} goals met")
        if conflict := self.report.get("conflict"):
            facts.append(f"constraints {conflict} clash")
        if selection := self.report.get("beam_selection"):
            facts.append(f"with beams {selection['beams']}")
        facts.append(f"in {self.report['work']['seconds']:.1f} s")
        return [", ".join(facts), *(f"warning: {printable(warning)}" for warning in self.warnings)]

    def __repr__(self) -> str:
        return "\n".join([*self._summary(), repr(self.goals or self.structures)])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in self._summary())
        return lines + (self.goals or self.structures)._repr_html_()

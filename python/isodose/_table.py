"""Rows that read well in a terminal and in a notebook."""

import html
import unicodedata
from collections.abc import Sequence
from typing import Any


def printable(text: str) -> str:
    """A name must not steer the terminal."""
    return "".join("\ufffd" if unicodedata.category(c) in ("Cc", "Cf", "Zl", "Zp") else c for c in text)


class Table(list[dict[str, Any]]):
    """A list of dicts, so `pandas.DataFrame(table)` works. Only `columns` are shown, and `reason` as a note."""

    def __init__(self, rows: Sequence[dict[str, Any]] = (), columns: Sequence[str] = ()) -> None:
        super().__init__(rows)
        self.columns = columns

    def _cells(self) -> list[list[str]]:
        def text(value: object) -> str:
            return "" if value is None else f"{value:.2f}" if isinstance(value, float) else printable(str(value))

        return [list(self.columns), *([text(row.get(column)) for column in self.columns] for row in self)]

    def _notes(self) -> list[str]:
        return [printable(row["reason"]) for row in self if row.get("reason")]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        is_number = [any(isinstance(row.get(column), int | float) for row in self) for column in self.columns]
        layout = list(zip(widths, is_number, strict=True))
        lines = [
            "  ".join(c.rjust(w) if right else c.ljust(w) for c, (w, right) in zip(row, layout, strict=True)).rstrip()
            for row in cells
        ]
        return "\n".join(lines + self._notes())

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head, *body = self._cells()
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<table>{line(head, 'th')}{''.join(line(row, 'td') for row in body)}</table>{notes}"

"""A summary that renders as text, HTML, LaTeX and CSV, with every name staying text."""

from __future__ import annotations

import csv
import html
import io
import itertools
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

from gmmboot.report import latex


class Number(str):
    """Text that a spreadsheet should read as a number."""


def number(value: float, digits: int = 4) -> Number:
    """Fixed notation where it keeps at least two significant digits, else scientific."""
    if np.isnan(value):
        return Number("nan")
    plain = value == 0 or 10 ** (1 - digits) <= abs(value) < 1e6
    return Number(f"{value:.{digits}f}" if plain else f"{value:.2e}")


def probability(value: float) -> Number:
    return Number(f"{value:.4f}")


@dataclass(frozen=True)
class Table:
    """Rows of text under a header. The first column holds names."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Summary(statsmodels_summary.Summary):
    """Facts about a result, its tables and its notes."""

    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        tables: Sequence[Table],
        notes: Sequence[str],
    ) -> None:
        super().__init__()
        self._title, self._tables, self._notes = title, tables, notes
        half = -(-len(facts) // 2)
        pairs = itertools.zip_longest(facts[:half], facts[half:], fillvalue=("", ""))
        self._facts = [
            [a and f"{a}:", left, b and f"{b}:", right] for (a, left), (b, right) in pairs
        ]
        self.tables = [SimpleTable(self._facts, title=title)]
        self.tables += [SimpleTable([list(r) for r in t.rows], list(t.header)) for t in tables]

    def _all_notes(self) -> list[str]:
        return [*self._notes, *(self.extra_txt or "").splitlines()]

    def as_text(self) -> str:
        """The summary as plain text."""
        grids: list[Sequence[Sequence[str]]]
        grids = [self._facts, *([table.header, *table.rows] for table in self._tables)]
        widths = [[max(map(len, column)) for column in zip(*grid, strict=True)] for grid in grids]
        width = max(78, *(sum(each) + 2 * (len(each) - 1) for each in widths))
        lines = [self._title.center(width).rstrip(), "=" * width]
        a, left, b, _ = widths[0]
        left = max(left, min(width // 2 - a - 3, width - sum(widths[0]) - 6 + left))
        lines += [f"{w:{a}}  {x:{left}}  {y:{b}}  {z}".rstrip() for w, x, y, z in self._facts]
        for grid, (first, *rest) in zip(grids[1:], widths[1:], strict=True):
            gap = min((width - first - sum(rest)) // len(rest), 6)
            body = [
                row[0].ljust(width - sum(rest) - gap * len(rest))
                + "".join(cell.rjust(size + gap) for cell, size in zip(row[1:], rest, strict=True))
                for row in grid
            ]
            lines += ["=" * width, body[0], "-" * width, *body[1:]]
        lines.append("=" * width)
        for note in self._all_notes():
            lines += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_html(self) -> str:
        """The summary as HTML."""

        def row(cells: Sequence[str], tags: Sequence[str]) -> str:
            inner = (f"<{t}>{html.escape(c)}</{t}>" for c, t in zip(cells, tags, strict=False))
            return f"<tr>{''.join(inner)}</tr>"

        opening = '<table class="simpletable">'
        lines = [opening, f"<caption>{html.escape(self._title)}</caption>"]
        lines += [*(row(cells, ["th", "td"] * 2) for cells in self._facts), "</table>"]
        for table in self._tables:
            lines += [opening, row(table.header, ["th"] * len(table.header))]
            lines += [row(cells, ["th"] + ["td"] * len(cells)) for cells in table.rows]
            lines.append("</table>")
        return "\n".join([*lines, *(f"<p>{html.escape(note)}</p>" for note in self._all_notes())])

    def as_latex(self) -> str:
        """The summary as LaTeX, which needs no package and is as wide as the text."""
        tables = [(table.header, table.rows) for table in self._tables]
        return latex.render(self._title, self._facts, tables, self._all_notes())

    def as_csv(self) -> str:
        """The summary as CSV. A name that a spreadsheet would run gets a leading apostrophe."""
        rows: list[Sequence[str]] = [[self._title], *self._facts]
        for table in self._tables:
            rows += [[], table.header, *table.rows]
        rows += [[], *([note] for note in self._all_notes())]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_csv, row) for row in rows)
        return text.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


def _csv(cell: str) -> str:
    runs = not isinstance(cell, Number) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if runs else cell

"""A result's first rows, as text and as HTML."""

import html
from dataclasses import dataclass

from . import _native

SHOWN_ROWS = 20
_CELL_LENGTH = 100


def _cut(cell: str) -> str:
    return cell if len(cell) <= _CELL_LENGTH else cell[: _CELL_LENGTH - 1] + "…"


def _printable(cell: str) -> str:
    """Spells out what a terminal would act on."""
    return "".join(it if it.isprintable() else ascii(it)[1:-1] for it in cell)


@dataclass(frozen=True)
class Preview:
    columns: list[str]
    rows: list[list[str]]
    note: str

    @classmethod
    def of(cls, columns: list[str], head: _native.Batches | None) -> "Preview":
        """`head` has a row more than is shown, if there is one. It is `None` if rows must be waited for."""
        if head is None:
            return cls(columns, [], "It follows a table: read it with steps().")
        cells = head.cells(SHOWN_ROWS)
        rows = [["NULL" if it is None else _cut(it) for it in row] for row in cells]
        return cls(columns, rows, f"The first {SHOWN_ROWS} rows." * (len(head) > SHOWN_ROWS))

    def text(self) -> str:
        header, *rows = ([_printable(it) for it in row] for row in [self.columns, *self.rows])
        widths = [max(map(len, column)) for column in zip(header, *rows)]
        rule = "+" + "".join("-" * (width + 2) + "+" for width in widths)

        def line(row: list[str]) -> str:
            return "|" + "".join(f" {it:{width}} |" for it, width in zip(row, widths))

        lines = [rule, line(header), rule, *map(line, rows), rule] if header else ["No result."]
        return "\n".join([*lines, self.note]).rstrip("\n")

    def html(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(it)}</{tag}>" for it in row) + "</tr>"

        body = "".join(line("td", row) for row in self.rows)
        table = f"<table><thead>{line('th', self.columns)}</thead><tbody>{body}</tbody></table>"
        # These classes keep a notebook from reading dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{self.note}</div>'

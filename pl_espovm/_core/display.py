"""The small table that a result shows as in a notebook."""

import html
from collections.abc import Iterable, Sequence

MOST_ROWS = 24


def html_table(
    title: str,
    rows: Sequence[Iterable[object]],
    head: Iterable[str] = (),
    total: int | None = None,
    notes: Iterable[str] = (),
) -> str:
    """Return a table of the first rows, out of ``total``. All that it is given stays text."""

    def line(cells: Iterable[object], tag: str) -> str:
        own = (f'<{tag} style="text-align:left">{_text(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(own)}</tr>"

    shown = rows[:MOST_ROWS]
    more = (len(rows) if total is None else total) - len(shown)
    lines = [line(head, "th"), *(line(row, "td") for row in shown)]
    lines += [line([f"and {more:,} more"], "td")] if more else []
    # The classes keep MathJax from reading a label as mathematics.
    start = '<div class="tex2jax_ignore mathjax_ignore">'
    below = "".join(f"<div>{_text(note)}</div>" for note in notes)
    return f"{start}<b>{_text(title)}</b><table>{''.join(lines)}</table>{below}</div>"


def _text(value: object) -> str:
    return html.escape(str(value)).replace("$", "<span>$</span>")

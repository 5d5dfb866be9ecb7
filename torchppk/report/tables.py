"""Rows of text as a table, for a terminal or for a page. What they hold stays text in both."""

from __future__ import annotations

from html import escape

__all__ = ["Rows", "html_table", "html_warnings", "printable", "text_table"]

Rows = list[list[str]]


def printable(text: str) -> str:
    """With line breaks and a terminal's control codes spelt out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def text_table(rows: Rows) -> str:
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Rows, header: bool = True) -> str:
    """One that is too wide for the window scrolls by itself."""
    lines = []
    for i, row in enumerate(rows):
        tag = "th" if header and i == 0 else "td"
        cells = "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in row)
        lines.append(f"<tr>{cells}</tr>")
    return "\n".join(['<div style="overflow-x:auto"><table>', *lines, "</table></div>"])


def html_warnings(sentences: list[str]) -> str:
    items = "".join(f"<li><strong>Warning.</strong> {escape(sentence)}</li>" for sentence in sentences)
    return f'<ul class="warnings">{items}</ul>' if items else '<p class="clear">No warnings.</p>'

"""Rows of cells as text and as CSV files. The first row is the header."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from tabulate import DataRow, TableFormat, tabulate

from ..io.writing import write_bytes

_PIPES = DataRow("| ", " | ", " |")
# Unlike tabulate's own Markdown formats, this one pads no cell, so that a table can be pasted into the manual.
_MARKDOWN = TableFormat(None, None, None, None, _PIPES, _PIPES, padding=0, with_header_hide=None)


def aligned(rows: Sequence[Sequence[Any]]) -> str:
    """Right-aligned columns. Numbers keep the digits that they come with."""
    return tabulate(rows, tablefmt="plain", stralign="right", disable_numparse=True)


def markdown(rows: Sequence[Sequence[Any]]) -> str:
    """A Markdown table."""
    header, *body = rows
    return tabulate([header, ["---"] * len(header), *body], tablefmt=_MARKDOWN, stralign=None, disable_numparse=True)


def write_rows(path: str | PathLike[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets an apostrophe in front, and stays text."""

    def cell(value: Any) -> str:
        text = "" if value is None else str(value)
        is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.IGNORECASE)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number else text

    csv.writer(content := io.StringIO()).writerows(map(cell, row) for row in rows)
    write_bytes(Path(path), content.getvalue().encode())

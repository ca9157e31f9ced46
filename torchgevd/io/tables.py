"""A CSV or JSON table as people save it, and the numbers in its cells."""

import csv
import io
import json
import re
import reprlib
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from .containers import FilePath

DELIMITERS = ",;\t|"
TITLE_LINES = 50  # The header is looked for in this many lines.
LARGEST = 2**28  # A table is read whole. One of this many bytes has millions of rows, so a larger file is no table.
LONGEST_LIST = 2**12  # No list in a cell is longer, so a span that is must be a mistake.
EMPTY = ("", "na", "n/a", "nan", "null", "none", "-")
COMMENT = re.compile(r"#(?![A-Z][A-Z/0]+[!?]?$)")  # A spreadsheet's errors, such as #REF!, are no comments.
TRUTHS = {"true": True, "yes": True, "enabled": True, "false": False, "no": False, "disabled": False}


class Record(NamedTuple):
    """One row: its ``place`` in the words of an error message, and its ``cells`` as pairs of a column and a value."""

    place: str
    cells: list[tuple[str, Any]]


def plain(name: str) -> str:
    """A column's name without its letter case and separators."""
    return re.sub(r"[\W_]", "", name).lower()


def is_empty(value: Any) -> bool:
    """Whether a cell holds nothing, in any program's spelling."""
    return value == [] or str(value).strip().lower() in EMPTY


def read_table(path: FilePath, key: str) -> list[Record]:
    """The rows of a table that has the column ``key``, by which its header is found."""
    path = Path(path)
    if not path.is_file() or path.stat().st_size > LARGEST:
        raise ValueError(f"{path} is no file, or has over {LARGEST // 2**20} MiB; it needs to be a CSV or JSON table.")
    text = path.read_text(
        encoding="utf-8-sig", errors="replace"
    )  # Only titles and notes have other letters than ASCII.
    if "\0" in text:
        raise ValueError(f"{path} is a workbook or other binary file, or in UTF-16. Save it as CSV in UTF-8.")
    is_json = path.suffix.lower() == ".json" or text.lstrip()[:1] in ("[", "{")
    try:
        records = list(_json_records(text, path, key) if is_json else _csv(text, path, key))
    except (csv.Error, json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} cannot be read as a CSV or JSON table: {error}.") from None
    if not records:
        raise ValueError(f"{path} has no rows.")
    return records


def _header(lines: list[str], path: Path, key: str) -> tuple[int, str]:
    """The number of lines above the header, and its delimiter."""
    # Spaces come last, since a title may have the key among its words.
    for delimiters in (DELIMITERS, " "):
        for (number, line), delimiter in product(enumerate(lines[:TITLE_LINES]), delimiters):
            names = next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True), [])
            if len(names) > 1 and key in map(plain, names):
                return number, delimiter
    raise ValueError(f"{path} has no header with a column {key}; it needs to be a CSV or JSON table.")


def _csv(text: str, path: Path, key: str) -> Iterator[Record]:
    lines = io.StringIO(text).readlines()
    above, delimiter = _header(lines, path, key)
    reader = csv.reader([lines[above].lstrip("#"), *lines[above + 1 :]], delimiter=delimiter, skipinitialspace=True)
    names = [name.strip() for name in next(reader)]
    named = max(column for column, name in enumerate(names, 1) if name)
    for cells in reader:
        place, cells = f"{path}, line {above + reader.line_num}", [cell.strip() for cell in cells]
        if not any(map(plain, cells)) or COMMENT.match(cells[0]) or cells == names:
            continue
        if len(cells) < named or any(cells[len(names) :]):
            raise ValueError(
                f"{place} has {len(cells)} cells and the header {len(names)}. Complete the row, and put a list such as "
                '"0,1" in quotes.'
            )
        yield Record(place, [(name, cell) for name, cell in zip(names, cells, strict=False) if name])


def _json_records(text: str, path: Path, key: str) -> Iterator[Record]:
    values, decoder, end = [], json.JSONDecoder(), 0
    while found := re.compile(r"\S").search(text, end):  # JSON Lines has one value after another.
        value, end = decoder.raw_decode(text, found.start())
        values.append(value)
    for number, row in enumerate(_json_rows(values, path, key), 1):
        yield Record(f"{path}, row {number}", list(_flat(row)))


def _json_rows(value: Any, path: Path, key: str) -> Iterator[dict[str, Any]]:
    """The objects that have ``key``, at any depth. Each also gets the plain values of the objects around it."""
    if isinstance(value, list):
        for item in value:
            rows = list(_json_rows(item, path, key))
            if not rows and not (isinstance(item, dict) and [] in item.values()) and item != []:
                raise ValueError(f"{path} holds {reprlib.repr(item)}; each row needs to be an object with {key}.")
            yield from rows
    elif isinstance(value, dict):
        own = next((cell for name, cell in value.items() if plain(name) == key), None)
        if isinstance(own, list | dict):
            yield from _transposed(value, len(own), path)
        elif any(plain(name) == key for name in value):
            yield value
        else:
            shared = {name: cell for name, cell in value.items() if not isinstance(cell, list | dict)}
            for cell in value.values():
                if isinstance(cell, dict) or (isinstance(cell, list) and any(isinstance(x, dict) for x in cell)):
                    yield from (shared | row for row in _json_rows(cell, path, key))


def _transposed(table: dict[str, Any], rows: int, path: Path) -> Iterator[dict[str, Any]]:
    """The rows of an object that holds each column as a list, or as an object as pandas does."""
    columns = {name: list(x.values()) if isinstance(x, dict) else x for name, x in table.items()}
    for name, column in columns.items():
        if isinstance(column, list) and len(column) != rows:
            raise ValueError(f"{path} has {len(column)} entries in its column {name!r}, and {rows} rows.")
    for row in range(rows):
        yield {name: column[row] if isinstance(column, list) else column for name, column in columns.items()}


def _flat(row: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in row.items():
        yield from _flat(value) if isinstance(value, dict) else [(name, value)]


def as_whole(value: Any) -> int:
    """A whole number from 0 up, as in ``17921``, ``17921.0``, ``17,921`` or ``0x4601``."""
    text = str(value).strip().lstrip("'+")
    if re.fullmatch(r"0[xX][\da-fA-F]{1,16}|0b[01]{1,64}", text):
        return int(text, 0)
    if re.fullmatch(r"[1-9]\d{0,2}[.,]000", text):
        raise ValueError("a whole number with no separator, since this one may mark decimals or thousands")
    if re.fullmatch(r"[1-9]\d{0,2}([,.'’\s]\d{3})+", text):
        text = re.sub(r"\D", "", text)
    if re.fullmatch(r"\d+([.,]\d*)?([eE][-+]?\d+)?", text) and (number := float(text.replace(",", "."))).is_integer():
        return int(number)
    raise ValueError("a whole number from 0 up")


def as_list(value: Any) -> tuple[int, ...]:
    """Whole numbers as in ``0,1``, ``[0 1]`` or ``4-11``, where a span includes both ends."""
    text = re.sub(r"\s*[-–]\s*", "-", str(value).strip().strip("'[](){}"))
    numbers: list[int] = []
    try:
        for item in re.split(r"[\s,;|]+", text.strip(" ,")):
            first, *rest = map(as_whole, item.split("-", 1))
            last = rest[0] if rest else first
            if not 0 <= last - first < LONGEST_LIST - len(numbers):
                raise ValueError
            numbers += range(first, last + 1)
    except ValueError:
        raise ValueError(f"at most {LONGEST_LIST} whole numbers as in 0,1 or a rising span as in 4-11") from None
    return tuple(numbers)


def as_truth(value: Any) -> bool:
    """A truth value, as a word or as 0 or 1."""
    text = str(value).strip().lower()
    if text not in TRUTHS and not re.fullmatch(r"[01]([.,]0*)?", text):
        raise ValueError("true or false, or 1 or 0")
    return TRUTHS.get(text, text[0] == "1")


def as_real(value: Any) -> float:
    """A number with a decimal point or comma."""
    try:
        return float(str(value).replace(",", "."))
    except ValueError:
        raise ValueError("a number") from None

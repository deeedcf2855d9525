"""The table of measured lights, as people and spreadsheets save it."""

import csv
import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from lpytorch.sources.text import read_lines

_COLUMNS = {
    "file": r"(file|image|picture|photo|frame)s?( ?(name|path))?|name|path",
    "r": r"r|red",
    "g": r"g|green",
    "b": r"b|blue",
}
_MOST_RATIO = 100  # Between a light's channels. More is a misplaced separator.
_EXPECTED = "a header with the columns file, r, g and b"


class Light(NamedTuple):
    line: int
    file: str
    color: tuple[float, ...]


def _places(row: list[str]) -> list[int] | None:
    """Where the four columns are, if this row is the header."""
    names = [re.sub(r"[\s_-]+", " ", re.sub(r"\(.*\)|\[.*\]|[#:*]", "", cell)).strip().lower() for cell in row]
    names = [re.sub(r"^(light|illuminant|mean) (?=[rgb])", "", name) for name in names]
    found = [[i for i, name in enumerate(names) if re.fullmatch(pattern, name)] for pattern in _COLUMNS.values()]
    if all(found) and max(map(len, found)) > 1:
        raise ValueError(f"the header {', '.join(row)!r} names a column twice. Keep one each of file, r, g and b")
    return [places[0] for places in found] if all(found) else None


def _number(cell: str) -> float:
    """NaN for what is no number. Of a point and a comma, the last marks the decimals."""
    text = re.sub(r"[\s'’]", "", unicodedata.normalize("NFKC", cell)).replace("−", "-")
    if "," in text and "." in text:
        text = text.replace(min(",.", key=text.rindex), "")
    try:
        return math.nan if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _rows(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(
        [line.strip() for line in lines] if separator == " " else lines, delimiter=separator, skipinitialspace=True
    )
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row)]


def _table(lines: list[str]) -> tuple[list[tuple[int, list[str]]], list[int], int]:
    """The rows below the header, the places of the columns, and how many the header has."""
    readings = [_rows(lines, separator) for separator in ",;\t| "]
    for rows in readings:
        for index, (_, row) in enumerate(rows):
            if places := _places(row):
                return rows[index + 1 :], places, len(row)
    for rows in readings:  # Without a header, four columns can only mean one thing.
        if rows and len(rows[0][1]) == 4 and not any(math.isnan(_number(cell)) for cell in rows[0][1][1:]):
            return rows, [0, 1, 2, 3], 4
    raise ValueError(f"expected {_EXPECTED}, and found none. Save the table as CSV, with such a first row")


def _light(line: int, row: list[str], places: list[int], width: int) -> Light:
    if any(row[width:]):
        raise ValueError(f"line {line} has more cells than the header. Write decimals with a point, or quote the cells")
    name, *cells = [row[place] if place < len(row) else "" for place in places]
    color = tuple(map(_number, cells))
    if not (name and all(0 < channel < math.inf for channel in color)):
        raise ValueError(f"line {line}: expected a file's name and three positive numbers, got {[name, *cells]}")
    if max(color) > _MOST_RATIO * min(color):
        raise ValueError(f"line {line}: {cells} is no light's colour. Write numbers without thousands separators")
    return Light(line, name.replace("\\", "/"), color)


def read_lights(path: Path) -> list[Light]:
    """It raises a `ValueError` that says where it stopped, and why."""
    try:
        rows, places, width = _table(list(read_lines(path)))
    except csv.Error as error:
        raise ValueError(f"it is not a text table ({error}). Save it as CSV") from None
    lights = [_light(line, row, places, width) for line, row in rows if row[0][:1] != "#" and _places(row) is None]
    if not lights:
        raise ValueError("it has no rows below its header")
    return lights

"""What the columns of a table mean: read from its header, or from its cells if it has none."""

import re
from collections import Counter, defaultdict
from itertools import pairwise
from typing import NamedTuple

from pipeline.inputs.landmarks import fields
from pipeline.inputs.landmarks.cells import Record
from pipeline.inputs.landmarks.fields import FormatError

_POINT = ("landmark", "landmarks", "lm", "lmk", "point", "pt", "coord", "vertex")
_CURVE = ("curve", "outline", "contour")
_SPECIMEN = ("specimen", "spec", "individual", "ind", "subject", "sample", "shape")
_NAME = ("id", "name", "image", "file", "filename", "label")
_NAME_THEM = "Name the columns in a header: `specimen,landmark,x,y`, `id,x1,y1,x2,y2…` or `x,y`."


class Columns(NamedTuple):
    """The columns that matter, by position."""

    points: list[list[int]]  # the x, y (and z) columns of each point that a row holds
    width: int
    specimen: int | None = None
    point: int | None = None
    curve: int | None = None


def names_axes(record: Record) -> bool:
    """Whether this row is a header with an x and a y column."""
    return {"x", "y"} <= {_axis(cell)[0] for cell in record.cells} and record.numbers() < 2


def from_header(header: Record, body: list[Record], dim: int | None) -> Columns:
    """The meaning of named columns. Those that hold neither a coordinate nor a label are left."""
    points = _by_axis(header) if names_axes(header) else _by_number(header, dim)
    used = {column for point in points for column in point}
    others = {i: _words(cell) for i, cell in enumerate(header.cells) if i not in used}

    def take(*names: str) -> int | None:
        """The column best called by one of the names: `landmark` goes before `landmark type`."""
        found = [i for name in names for i, words in others.items() if name in words]
        plain = [i for i in found if {*others[i]} <= {*names, *_NAME, "no", "number", "index"}]
        if not plain:
            return None
        del others[plain[0]]
        return plain[0]

    point, curve = take(*_POINT), take(*_CURVE)
    width = len(header.cells)
    if len(points) > 1:
        if point is not None:
            raise FormatError(
                f"the column {fields.quote(header.cells[point])} says that a row is one point, but "
                f"there are {len(points)} sets of coordinates. {_NAME_THEM}",
                header.line,
            )
        named = (take(*_SPECIMEN), take(*_NAME), 0 if 0 in others else None)
        return Columns(points, width, next((i for i in named if i is not None), None))

    # A column whose every cell differs labels rows, not specimens, whatever it is called.
    others = {i: words for i, words in others.items() if _distinct(body, i) < len(body)}
    unknown = dict(others)
    specimen = take(*_SPECIMEN)
    if specimen is None:
        if point is None:  # Only a column in blocks can be a name: in `name,id,x,y` id is not.
            others = {i: words for i, words in others.items() if _in_blocks(body, i)}
        specimen = take(*_NAME)
    if specimen is None and (point is None or _distinct(body, point, curve) < len(body)):
        for column, words in unknown.items():
            if _distinct(body, column) > 1 and (_in_blocks(body, column) or {*words} & {*_NAME}):
                raise FormatError(
                    f"the column {fields.quote(header.cells[column])} may tell specimens apart. "
                    "Call it `specimen` if it does, and remove it if not.",
                    header.line,
                )
    return Columns(points, width, specimen, point, curve)


def from_cells(body: list[Record], dim: int | None) -> Columns:
    """The meaning of columns without a header: labels, if any, and then coordinates."""
    first = body[0]
    width = fields.commonest(sorted((len(record.cells) for record in body), reverse=True))
    start = next((i for i in range(width) if not _is_text(body, i)), width)
    size = width - start
    ids = all(record.cell(start).isdecimal() and len(record.cell(start)) < 19 for record in body)
    _refuse_numbered_header(body)

    if size >= 6:
        dim = fields.choose_dim(size, dim, first.line, ids=ids)
    elif size == 2 or (size == 3 and dim is None and not (ids and _counts(body, start))):
        dim = size
    elif dim is None or not (size == dim or (ids and size - dim == 1)):
        mend = "Set dim=2 or dim=3. Or: " if size == 3 else ""
        raise FormatError(
            f"cannot tell which of the {width} columns are coordinates. {mend}{_NAME_THEM}",
            first.line,
        )
    start += size % dim
    points = [list(range(i, i + dim)) for i in range(start, width, dim)]
    if len(points) > 1:
        return Columns(points, width, 0 if start else None)
    if not start or _distinct(body, 0) == len(body):
        return Columns(points, width)
    if start > 2 or not _in_blocks(body, 0):
        raise FormatError(f"cannot tell which column names the specimen. {_NAME_THEM}", first.line)
    return Columns(points, width, 0, 1 if start == 2 and _distinct(body, 1) > 1 else None)


def _words(cell: str) -> list[str]:
    """`LM1_x (mm)` and `lm1X` are both `lm`, `1`, `x`."""
    text = re.sub(r"\([^()]*\)|\[[^\[\]]*\]", "", cell)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return re.findall(r"[^\W\d_]+|\d+", text.lower())


def _axis(cell: str) -> tuple[str, tuple[str, ...]]:
    """The axis that a column's name holds, if any, and the rest of the name."""
    words = _words(cell)
    axes = [word for word in words if word in ("x", "y", "z")]
    if not axes:
        return "", ()
    del words[len(words) - 1 - words[::-1].index(axes[-1])]
    return axes[-1], tuple(words)


def _by_axis(header: Record) -> list[list[int]]:
    """Pair `x1` with `y1` and `z1`, wherever they stand."""
    points: dict[tuple[tuple[str, ...], int], dict[str, int]] = defaultdict(dict)
    seen: Counter[object] = Counter()
    names = dict(enumerate(map(_axis, header.cells)))
    tally = Counter(axis for axis, _ in names.values())
    if header.cells[0] == "X" and tally["x"] > tally["y"]:
        del names[0]  # R's name for a nameless column of row numbers
    for column, (axis, rest) in names.items():
        if axis:
            points[rest, seen[axis, rest]][axis] = column
            seen[axis, rest] += 1
    axes = "xyz" if any("z" in point for point in points.values()) else "xy"
    for point in points.values():
        if lacking := [axis for axis in axes if axis not in point]:
            cell = fields.quote(header.cells[min(point.values())])
            raise FormatError(f"the column {cell} has no {lacking[0]} to go with it.", header.line)
    keys = list(points)
    if all(len(rest) == 1 and rest[0].isdecimal() for rest, _ in keys):
        keys.sort(key=lambda key: float(key[0][0]))
    return [[points[key][axis] for axis in axes] for key in keys]


def _by_number(header: Record, dim: int | None) -> list[list[int]]:
    """Columns such as `V1,V2,…` or `RawCoord1,RawCoord2,…`, taken as x₁, y₁, x₂, y₂, …"""
    series = defaultdict(list)
    for column, cell in enumerate(header.cells):
        if (words := _words(cell)) and words[-1].isdecimal():
            series[" ".join(words[:-1])].append(column)
    runs = [columns for columns in series.values() if len(columns) > 1]
    if len(runs) != 1 or len(runs[0]) in (4, 5):
        raise FormatError(f"cannot tell which columns are coordinates. {_NAME_THEM}", header.line)
    dim = fields.choose_dim(len(runs[0]), dim, header.line)
    return [runs[0][i : i + dim] for i in range(0, len(runs[0]), dim)]


def _refuse_numbered_header(body: list[Record]) -> None:
    """pandas heads nameless columns `0,1,2,…`, which would pass for data."""
    first, *rest = body
    numbered = first.cells == [str(i) for i in range(len(first.cells))]
    whole = any(cell.lstrip("-").isdecimal() for record in rest for cell in record.cells)
    if numbered and rest and (len(first.cells) > 3 or not whole):
        raise FormatError(f"this row may be data or column numbers. {_NAME_THEM}", first.line)


def _distinct(body: list[Record], *columns: int | None) -> int:
    return len({tuple(map(record.cell, columns)) for record in body})


def _in_blocks(body: list[Record], column: int) -> bool:
    """Whether the cells of a column mostly repeat the one above, or are left empty for it."""
    cells = [record.cell(column) for record in body]
    return 2 * sum(below in (above, "") for above, below in pairwise(cells)) >= len(cells)


def _counts(body: list[Record], column: int) -> bool:
    """Whether a column of whole numbers looks like the numbers of points or of specimens."""
    steps = [b - a for a, b in pairwise(int(record.cell(column)) for record in body)]
    return _in_blocks(body, column) or 3 * steps.count(1) >= 2 * len(steps)


def _is_text(body: list[Record], column: int) -> bool:
    cells = [cell for record in body if not fields.is_absent(cell := record.cell(column))]
    return 2 * sum(map(fields.is_number, cells)) <= len(cells)

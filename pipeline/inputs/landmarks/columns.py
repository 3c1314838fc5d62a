"""Which columns of a table are coordinates: read from its header, or else from its cells."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from pipeline.inputs.cells import Record
from pipeline.inputs.landmarks import fields
from pipeline.inputs.landmarks.collection import METRES
from pipeline.inputs.numbers import is_absent
from pipeline.inputs.rows import array_indices
from pipeline.inputs.table import Array, Table
from pipeline.inputs.text import FormatError, quote, some

NAME_THEM = "Name the columns in a header: `specimen,landmark,x,y`, `id,x1,y1,x2,y2…` or `x,y`."
_QUALITY = r"conf\w*|likelihood|prob\w*|score|err\w*|s[de]|std\w*|var|sigma|uncert\w*|weight"
_QUALITY += r"|vis(ible|ibility)?"
_ELSEWHERE = r"gps|utm|wgs|site|locality|location|map|centroid|mean|offset|bbox|size|res(olution)?"
_ELSEWHERE += r"|scale(bar)?|ruler|calib\w*"
_Points = dict[tuple[str, int], list[int]]  # (name, which of that name) → its columns


class Hints(NamedTuple):
    """The keys of `read_landmarks` that settle a table's layout."""

    dim: int | None = None
    rows: Literal["specimens", "points", "coordinates"] | None = None
    order: Literal["xyxy", "xxyy"] | None = None
    ignore: Sequence[str] | None = None
    each: int | None = None


class Group(NamedTuple):
    """The x, y (and z) columns of one point, and the name that they share."""

    name: str
    columns: list[int]


def names_axes(row: Record) -> bool:
    """Whether this row is a header with an x and a y column."""
    if row.values() > 1:
        return False
    return {"x", "y"} <= {_word_axis(cell)[0] for cell in row.cells} or bool(_glued(row.cells))


def coordinates(table: Table, hints: Hints) -> list[Group]:
    """The columns of each point that a row holds."""
    ignored = set()
    for name in hints.ignore or ():
        try:
            ignored.add(table.column(name))
        except FormatError:  # It may be meant for the other file of a pair.
            table.notes.append(f"There is no column {quote(name)} to ignore.")
    if table.header is None:
        start = next((i for i in range(table.width) if not table.is_text(i)), table.width)
        run = [i for i in range(start, table.width) if i not in ignored]
        while run and table.is_text(run[-1]) and not all(map(is_absent, table.texts(run[-1]))):
            run.pop()
        return _unnamed(table, run, hints, ids=is_whole(table, start))
    names = ["" if i in ignored else name for i, name in enumerate(table.names)]
    start = int(not names[0])
    if indices := array_indices(names[start:]):
        run = list(range(start, len(names)))
        return _unnamed(table, run, hints._replace(dim=indices[0], order="xyxy"))
    if names_axes(Record(0, names)):
        return _named(table, names, sift=hints.ignore is None)
    series = defaultdict(list)  # `V1,V2,…` or `RawCoord1,RawCoord2,…`
    for column, name in enumerate(names):
        parts = words(name)
        if at := [i for i in (-1, 0) if parts and parts[i].isdecimal()]:
            number = float(parts.pop(at[0]))
            series[" ".join(parts)].append((number, column))
    runs = {stem: [i for _, i in sorted(run)] for stem, run in series.items() if len(run) > 1}
    if {*map(len, runs.values())} in ({2}, {3}) and len(runs) > len(next(iter(runs.values()))):
        return [Group(*item) for item in runs.items()]  # `tip_1,tip_2,heel_1,heel_2…`
    if len(runs) != 1:
        raise FormatError(
            f"cannot tell which columns are coordinates. {NAME_THEM} If each column is a "
            "specimen, set rows=coordinates.",
            table.header.line,
        )
    stem, run = runs.popitem()
    morphoj = stem.endswith("coord") and not hints.order
    return _unnamed(table, run, hints._replace(order="xyxy") if morphoj else hints)


def words(name: str) -> list[str]:
    """`LM1_x (mm)` and `lm1X` are both `lm`, `1`, `x`."""
    text = re.sub(r"\([^()]*\)|\[[^\[\]]*\]", "", name)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return re.findall(r"[^\W\d_]+|\d+", text.lower())


def is_whole(table: Table, column: int) -> bool:
    return all(text.isdecimal() and len(text) < 19 for text in table.texts(column))


def in_blocks(table: Table, column: int) -> bool:
    """Whether the cells of a column mostly repeat the one above, or are left empty for it."""
    cells = table.texts(column)
    return 2 * sum(below in (above, "") for above, below in pairwise(cells)) >= len(cells)


def _word_axis(name: str) -> tuple[str, str]:
    """The axis that is a word of a column's name, if any, and the rest of the name."""
    parts = words(name)
    at = [i for i, word in enumerate(parts) if word in ("x", "y", "z")]
    if not at:
        return "", ""
    axis = parts.pop(at[-1])
    return axis, " ".join(parts[: -1 if parts and parts[-1] in {*METRES, "px"} else None])


def _glued(names: Sequence[str]) -> _Points:
    """The points of `Xtip,Ytip…` or `tipx,tipy…`. A `sex` with no `sey` is none."""
    found = []
    for split in (lambda s: (s[:1], s[1:]), lambda s: (s[-1:], s[:-1])):
        axes = _gather(names, lambda name, split=split: split(" ".join(words(name))))  # type: ignore[misc]
        found.append({key: _in_order(p) for key, p in axes.items() if {"x", "y"} <= {*p}})
    return max(found, key=len)


def _gather(
    names: Sequence[str], split: Callable[[str], tuple[str, str]]
) -> dict[tuple[str, int], dict[str, int]]:
    """Pair `x1` with `y1` and `z1`, wherever they stand."""
    points: dict[tuple[str, int], dict[str, int]] = defaultdict(dict)
    seen: Counter[object] = Counter()
    for column, (axis, rest) in enumerate(map(split, names)):
        if axis in ("x", "y", "z"):
            points[rest.strip(), seen[axis, rest]][axis] = column
            seen[axis, rest] += 1
    return points


def _in_order(axes: dict[str, int]) -> list[int]:
    return [axes[axis] for axis in sorted(axes)]


def _named(table: Table, names: list[str], sift: bool) -> list[Group]:
    """The points of a header that names axes. With `sift`, those that are no landmarks are left."""
    line = table.header.line if table.header else 0
    tally = Counter(_word_axis(name)[0] for name in names)
    if names[0] == "X" and tally["x"] > tally["y"]:
        names[0] = ""  # R's name for a nameless column of row numbers
    axes = _gather(names, _word_axis)
    points = {key: _in_order(point) for key, point in axes.items()}
    if len(glued := _glued(names)) > 2 * sum(len(point) > 1 for point in points.values()):
        points, axes = glued, {}
    if sift:
        points = _without(points, lambda name: _has(name, _QUALITY))
        points = _leave(table, points, _without(points, lambda name: _has(name, _ELSEWHERE)))
    dim = max(2, *map(len, points.values()))
    for key, columns in points.items():
        if len(columns) < dim:
            lacking = next(axis for axis in "xyz" if axis not in axes.get(key, "xy"))
            raise FormatError(
                f"the column {quote(table.names[columns[0]])} has no {lacking} to go with it. "
                "If it is no coordinate, set ignore=[…] to pass over it.",
                line,
            )
    if sift and len(points) > 1:
        points = _without_strays(table, _leave(table, points, _originals(points)))
    keys = list(points)
    if all(name.isdecimal() for name, _ in keys):
        keys.sort(key=lambda key: float(key[0]))
    return [Group(key[0] or _from_above(table, points[key][0]), points[key]) for key in keys]


def _has(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in name.split())


def _without(points: _Points, unwanted: Callable[[str], bool]) -> _Points:
    return {key: columns for key, columns in points.items() if not unwanted(key[0])} or points


def _originals(points: _Points) -> _Points:
    """Without a second set of every point, as in `tip_x,tip_y,tip_x_smooth,tip_y_smooth`."""
    names = {name for name, _ in points}
    for word in Counter(word for name in names for word in name.split() if word.isalpha()):
        bare = {" ".join(w for w in name.split() if w != word) for name in names}
        if 2 * len(bare) == len(names) and bare <= names:
            return {key: columns for key, columns in points.items() if key[0] in bare}
    return points


def _without_strays(table: Table, points: _Points) -> _Points:
    """Without pairs of columns that lie as far off as a place on a map. Lesser doubts are noted."""
    unnumbered = [key for key in points if not re.search(r"\d", key[0])]
    if not unnumbered or len(points) < 4:
        return points
    centres = np.ma.median(np.ma.masked_invalid(_values(table, list(points.values()))), axis=0)
    offsets = np.ma.sqrt(((centres - np.ma.median(centres, axis=0)) ** 2).sum(axis=1))
    offsets[(centres == centres[:, :1]).all(axis=1)] = 0  # a code, if missing from most specimens
    away = dict(zip(points, np.ma.filled(offsets / np.ma.median(offsets), 0), strict=True))
    far = [key for key in unnumbered if away[key] > 100]
    odd = [key for key in unnumbered if away[key] > 8 or 3 * len(unnumbered) <= len(points)]
    if doubtful := [table.names[i] for key in odd if key not in far for i in points[key]]:
        table.notes.append(
            f"The columns {some(doubtful)} were read as landmarks, but are unlike the others. "
            "Set ignore=[…] to leave them out, or ignore=[] if they are landmarks."
        )
    return _leave(table, points, {key: points[key] for key in points if key not in far})


def _leave(table: Table, points: _Points, kept: _Points) -> _Points:
    if left := [table.names[i] for key in points if key not in kept for i in points[key]]:
        table.notes.append(
            f"The columns {some(left)} do not look like landmarks and were left out. "
            "Set ignore=[] to keep them."
        )
    return kept


def _from_above(table: Table, column: int) -> str:
    """A point's name from the header's higher rows, as DeepLabCut has `bodyparts` over `x,y`."""
    rows = [row for row in table.above if len(set(filter(None, row.cells[1:]))) > 1]
    return " ".join(row.cell(column) for row in rows).strip()


def _values(table: Table, groups: Sequence[Sequence[int]]) -> Array:
    flat = table.numbers([column for group in groups for column in group], "a coordinate")
    return flat.reshape(len(flat), len(groups), -1)


def _unnamed(table: Table, run: list[int], hints: Hints, ids: bool = False) -> list[Group]:
    """The points in a run of columns that name no axes. With `ids`, the first may be a name."""
    size, dim, line = len(run), hints.dim, table.rows[0].line
    counts = ids and _counts(table, run[0])
    triples = [run[i : i + 3] for i in range(size % 3, size, 3)]
    third = _third(table, triples) if dim != 3 and triples and size % 3 <= counts else None
    if third and dim is None:
        table.notes.append(
            f"Every third column lies within {third}, so it may be a confidence. It was "
            f"{'left out' if third == '0 to 1' else 'read as z'}. Set dim=3 if it is z, or dim=2."
        )
    if third == "0 to 1" or (third and dim == 2 and (third == "0 to 2" or size % 2)):
        return [Group("", triple[:2]) for triple in triples]
    if size >= 6 or (size == 4 and hints.rows):
        dim = fields.choose_dim(size, dim, line, ids=ids)
    elif size == 2 or (size == 3 and dim is None and not counts):
        dim = size
    elif size == 3 and dim == 2 and not ids:
        return [Group("", run[:2])]
    elif dim is None or not (size == dim or (ids and size - dim in (1, 2))):
        mend = "Set dim=2 or dim=3. Or: " if size == 3 or ids else ""
        raise FormatError(
            f"cannot tell which of the {table.width} columns are coordinates. {mend}{NAME_THEM}",
            line,
        )
    columns = np.array(run[size % dim if size > 5 or hints.rows else size - dim :])
    paired, blocks = columns.reshape(-1, dim).tolist(), columns.reshape(dim, -1).T.tolist()
    if (
        hints.order is None
        and len(paired) > 1
        and 3 * _length(table, paired) > _length(table, blocks)
    ):
        table.notes.append(
            "The columns name no axes, so the order x1, y1, x2, y2… was assumed. "
            "Set order=xxyy if all the x come first, or order=xyxy if not."
        )
    return [Group("", group) for group in (blocks if hints.order == "xxyy" else paired)]


def _length(table: Table, groups: list[list[int]]) -> float:
    """The length of the lines through each row's points, which a wrong order makes far longer."""
    return float(np.nansum(np.linalg.norm(np.diff(_values(table, groups), axis=1), axis=2)))


def _third(table: Table, triples: list[list[int]]) -> str | None:
    """The range of the third numbers, if it is that of a probability, a flag or a percentage."""
    values = _values(table, triples).reshape(-1, 3)
    values = values[np.isfinite(values).all(axis=1)]
    plane, third = values[:, :2], values[:, 2]
    if len(values) < 3 or third.min() < 0 or not third.any() or np.ptp(plane, axis=0).min() <= 2:
        return None
    if third.min() < third.max() <= 1:
        return "0 to 1"
    if np.isin(third, (0, 1, 2)).all():
        return "0 to 2"
    return "0 to 100" if 50 < third.max() <= 100 and (plane % 1).any() > (third % 1).any() else None


def _counts(table: Table, column: int) -> bool:
    """Whether a column of whole numbers looks like the numbers of points or of specimens."""
    steps = [b - a for a, b in pairwise(map(int, table.texts(column)))]
    return in_blocks(table, column) or 3 * steps.count(1) >= 2 * len(steps)

"""The specimens of a table, where a row may be a specimen, a point or one coordinate."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import PureWindowsPath
from typing import NamedTuple

import numpy as np

from pipeline.inputs.cells import Record
from pipeline.inputs.landmarks import columns
from pipeline.inputs.landmarks.collection import PIXELS, Label, Specimen, conversion
from pipeline.inputs.landmarks.columns import NAME_THEM, Group, Hints, in_blocks
from pipeline.inputs.numbers import is_absent, is_number
from pipeline.inputs.rows import array_indices, commonest, is_counter
from pipeline.inputs.table import Array, Table
from pipeline.inputs.text import FormatError, fold, quote

_POINT = ("landmark", "landmarks", "lm", "lmk", "point", "pt", "coord", "vertex", "keypoint")
_CURVE = ("curve", "outline", "contour")
_SPECIMEN = ("specimen", "spec", "individual", "ind", "subject", "sample", "shape")
_NAME = ("id", "name", "image", "file", "filename", "label", "species", "taxon")
_MADE_UP = "\0"  # begins a name that only tells specimens apart


class _Roles(NamedTuple):
    """The columns that say whose a row is."""

    specimen: int | None = None
    point: int | None = None
    curve: int | None = None


def parse(table: Table, hints: Hints) -> tuple[list[Specimen], str]:
    """The specimens of a table, and the name of its layout."""
    if hints.rows == "coordinates" or (hints.rows is None and _has_specimens_in_columns(table)):
        return parse(_transposed(table), hints._replace(rows="specimens"))[0], "columns"
    table = _with_heads(table, hints.each)
    groups = columns.coordinates(table, hints)
    used = [column for group in groups for column in group.columns]
    values = table.numbers(used, "a coordinate").reshape(len(table.rows), len(groups), -1)
    others = {i: name for i, name in enumerate(table.names) if i not in used}
    roles = (_roles_by_name if table.header else _roles_by_cells)(table, others, len(groups))
    if len(groups) == 1:
        specimens, layout = _long(table, values[:, 0], roles), "long"
    elif hints.rows == "points" or (
        hints.rows is None and _has_points_in_rows(table, values, roles)
    ):
        specimens, layout = _side_by_side(table, values, groups, roles), "long"
    else:
        specimens, layout = _wide(table, values, groups, roles), "wide"
        _note_mean(table, values)
    rows, stated = {row.line: row for row in table.rows}, _unit(table, used[0])
    for index, specimen in enumerate(specimens):
        row = table.rows[index] if layout == "wide" else rows[specimen.line or 0]
        specimen.facts = {name: row.cell(i) for i, name in others.items()}
        own = (text for name, text in specimen.facts.items() if fold(name) in ("unit", "units"))
        specimen.unit = next(own, stated)
    return specimens, layout


def _unit(table: Table, column: int) -> str:
    """The unit in a column's name, or in a row above or below the name."""
    texts = [table.names[column], *(row.cell(column) for row in table.above if row.cells[1:])]
    for word in (word for text in texts for word in re.findall(r"[^\W\d_]+", text.lower())[-1:]):
        if conversion(word, "m") or word in ("px", "pixel", "pixels"):
            return word if conversion(word, "m") else PIXELS
    return ""


def _has_specimens_in_columns(table: Table) -> bool:
    """Whether the rows are named `x1,y1…`, or the columns are named freely and are all alike."""
    if table.header and columns.names_axes(table.header):
        return False
    if columns.names_axes(Record(0, table.texts(0))) and table.is_text(0):
        return all(re.search("[xyz]", text.lower()) for text in table.texts(0))
    data = [i for i, name in enumerate(table.names) if name]
    numbered = any(name[-1:].isdecimal() for name in table.names)
    if numbered or len(data) < 4 or len(table.rows) < 6 or any(map(table.is_text, data)):
        return False
    return _row_spread(table.numbers(data, "a coordinate")[..., None]) > 0.9


def _transposed(table: Table) -> Table:
    """A row for each column, which is a specimen or, under the rows `x` and `y`, a point."""
    table.require_fit()
    line, size, named = table.rows[0].line, len(table.rows), table.is_text(0)
    names = table.texts(0) if named else [f"V{i}" for i in range(size)]
    made_up = "" if table.header or size < 4 else _MADE_UP
    rows = [
        Record(line, [made_up + name, *table.texts(i)])
        for i, name in enumerate(table.names)
        if i or (name and not named)
    ]
    header = Record(line, ["specimen" if size > 3 else "point", *names])
    return replace(table, header=header, rows=rows, above=[])


def _with_heads(table: Table, each: int | None) -> Table:
    """A bare list of points, with a first column that tells its specimens apart.

    They are parted by `each`, or by lines that hold only a name or the count of what follows.
    """
    rows = table.rows
    ends = [i for i, row in enumerate(rows) if len(row.cells) == 1 < table.width]
    heads = {
        i: "" if rows[i].cells[0].isdecimal() else rows[i].cells[0]
        for i, end in pairwise([*ends, len(rows)])
        if rows[i].cells[0] == str(end - i - 1)
        or (end - i > 2 and not is_number(rows[i].cells[0]) and not is_absent(rows[i].cells[0]))
    }
    if each and len(rows) % each:
        raise FormatError(f"{len(rows)} rows do not make whole specimens of each={each} points.")
    if each:
        names = [f"{_MADE_UP}{i // each}" for i in range(len(rows))]
    elif heads and not table.header and not table.is_text(0):
        title = table.above[-1].cells[0] if table.above and 0 not in heads else _MADE_UP
        names = []
        for i in range(len(rows)):
            title = heads[i] or f"{_MADE_UP}{i}" if i in heads else title
            names.append("" if i in heads else title)
    else:
        _note_gaps(table)
        return table
    header = table.header and Record(table.header.line, ["specimen", *table.names])
    named = [Record(row.line, [n, *row.cells]) for n, row in zip(names, rows, strict=True) if n]
    return replace(table, header=header, rows=named, above=[])


def _note_gaps(table: Table) -> None:
    lines = np.array([row.line for row in table.rows])
    sizes = np.diff([0, *np.flatnonzero(np.diff(lines) > 1) + 1, len(lines)])
    if table.width < 4 and not table.is_text(0) and len(sizes) > 1 and 2 < min(sizes) == max(sizes):
        table.notes.append(
            f"Gaps part the rows into {len(sizes)} blocks, which were read as one shape. "
            f"Set each={sizes[0]} if they are specimens, or each={len(lines)} if not."
        )


def _note_mean(table: Table, values: Array) -> None:
    """Say so if one of the last rows is, whatever its name, the mean of those above."""
    for index in range(max(3, len(values) - 6), len(values)):
        above = values[:index]
        if np.all(abs(values[index] - above.mean(axis=0)) < 0.05 * above.std(axis=0).mean()):
            table.notes.append(
                f"Line {table.rows[index].line} holds the mean of the rows above, but was read as "
                "a specimen. Remove it, and any other summary rows, unless that is meant."
            )
            return


def _row_spread(values: Array) -> float:
    """The rows' share of the spread in (rows, groups, dim) values: near 0 if they are specimens."""
    known = np.ma.masked_invalid(values)
    rows, groups = (np.ma.filled(known.mean(axis).var(axis=0).sum(), 0) for axis in (1, 0))
    return float(rows / (rows + groups or 1))


def _has_points_in_rows(table: Table, values: Array, roles: _Roles) -> bool:
    """Whether this is R's (points, dim, specimens) array, flattened: `"",X.a,Y.a,X.b…`."""
    names, spread = table.names, _row_spread(values) if len(values) > 2 else 0
    from_r = not names[0] and (
        all(re.match(r"[xyz]\.|[123]\.[a-w]", name.lower()) for name in names[1:])
        or (array_indices(names[1:]) or (0, False))[1]
    )
    turned = roles.point is not None or (from_r and spread > 0.5)
    if roles.point is not None and spread < 0.5:
        raise FormatError(
            f"the column {quote(names[roles.point])} says that a row is one point, but there are "
            f"{values.shape[1]} sets of coordinates. Set rows=points if they are specimens. "
            f"Or: {NAME_THEM}",
            table.header and table.header.line,
        )
    tracked = any("bodyparts" in row.cells for row in table.above)  # An animal may move far.
    if roles.point is None and spread > (0.1 if from_r else 0.9) and not tracked:
        table.notes.append(
            "The table may be transposed, so that a row is a point and not a specimen. A row was "
            f"read as a {'point' if turned else 'specimen'}. Set rows=points, or rows=specimens, "
            "or rows=coordinates if each single column is a specimen."
        )
    return turned


def _roles_by_name(table: Table, others: dict[int, str], groups: int) -> _Roles:
    free = {i: columns.words(name) for i, name in others.items()}

    def take(*names: str) -> int | None:
        """The column best called by one of the names: `landmark` goes before `landmark type`."""
        found = [i for name in names for i, words in free.items() if name in words]
        plain = [i for i in found if {*free[i]} <= {*names, *_NAME, "no", "number", "index"}]
        if not plain:
            return None
        del free[plain[0]]
        return plain[0]

    point, curve = take(*_POINT), take(*_CURVE)
    if groups > 1:
        named = (take(*_SPECIMEN), take(*_NAME), _own(table, list(free)))
        return _Roles(next((i for i in named if i is not None), None), point)

    # A column whose every cell differs labels rows, not specimens, whatever it is called.
    size, unknown = len(table.rows), dict(free)
    free = {i: words for i, words in free.items() if _distinct(table, i) < size}
    repeating = dict(free)
    specimen = take(*_SPECIMEN)
    if specimen is None:
        if point is None:  # Only a column in blocks can be a name: in `name,id,x,y` id is not.
            free = {i: words for i, words in free.items() if in_blocks(table, i)}
        specimen = take(*_NAME)
    if specimen is None and (point is None or _distinct(table, point, curve) < size):
        for column, words in repeating.items():
            if _distinct(table, column) > 1 and (in_blocks(table, column) or {*words} & {*_NAME}):
                raise FormatError(
                    f"the column {quote(table.names[column])} may tell specimens apart. "
                    "Call it `specimen` if it does, and remove it if not.",
                    table.header and table.header.line,
                )
    if point is None:
        labels = (i for i in unknown if i != specimen and _labels_points(table, i, specimen, curve))
        likely = [i for i in unknown if specimen is not None or {*unknown[i]} & {*_NAME}]
        counted = [i for i in likely if is_counter(sorted({*table.texts(i)}, key=_natural))]
        point = next((i for i in labels if table.is_text(i) or i in counted), None)
    return _Roles(specimen, point, curve)


def _roles_by_cells(table: Table, others: dict[int, str], groups: int) -> _Roles:
    """Without a header, the columns beside the coordinates are the specimen and the point."""
    labels = [i for rank, i in enumerate(others) if i == rank or table.is_text(i)]
    if groups > 1 or not labels:
        return _Roles(_own(table, labels))
    first, second = labels[0], labels[-1]
    if _distinct(table, first) == len(table.rows):
        return _Roles(None, first if table.is_text(first) else None)
    if len(labels) > 2 or not (
        in_blocks(table, first) or _labels_points(table, second, first, None)
    ):
        raise FormatError(
            f"cannot tell which column names the specimen. {NAME_THEM}", table.rows[0].line
        )
    return _Roles(first, second if second != first and _distinct(table, second) > 1 else None)


def _own(table: Table, labels: list[int]) -> int | None:
    """The column that names rows: the first of the table, unless a later one tells them apart."""
    distinct = (i for i in labels if _distinct(table, i) == len(table.rows))
    first = 0 if 0 in labels else None
    if table.header and first == 0 and not table.names[1]:
        return 0
    return next((i for i in distinct if i == 0 or table.is_text(i)), first)


def _natural(text: str) -> tuple[int, str]:
    return len(text), text


def _labels_points(table: Table, column: int, specimen: int | None, curve: int | None) -> bool:
    """Whether a column names each point of a specimen once, and in the same words for all."""
    size, count = len(table.rows), _distinct(table, specimen)
    once = _distinct(table, specimen, curve, column) == size and all(table.texts(column))
    return once and _distinct(table, curve, column) * count < 1.5 * size


def _distinct(table: Table, *columns: int | None) -> int:
    return len({tuple(map(row.cell, columns)) for row in table.rows})


def _name(text: str) -> str:
    return "" if text.startswith(_MADE_UP) else text


def _wide(table: Table, values: Array, groups: list[Group], roles: _Roles) -> list[Specimen]:
    labels, width = tuple(("", group.name) for group in groups), table.width
    # DeepLabCut spreads an image's path over columns that have no names.
    spread = [i for i in range(1, groups[0].columns[0]) if not table.names[i]]
    parts = [roles.specimen, *(spread if roles.specimen == 0 else ())]
    specimens = []
    for row, points in zip(table.rows, values, strict=True):
        name = _name("/".join(filter(None, map(row.cell, parts))))
        specimen = Specimen(name, points, line=row.line, labels=labels if groups[0].name else ())
        specimen.aliases = (PureWindowsPath(name).name, PureWindowsPath(name).stem)
        specimen.flaw = table.misfit(row, width) if len(row.cells) > width else None
        specimens.append(specimen)
    return specimens


def _side_by_side(
    table: Table, values: Array, groups: list[Group], roles: _Roles
) -> list[Specimen]:
    table.require_fit()
    column = roles.specimen if roles.point is None else roles.point
    labels = () if column is None else tuple(("", text) for text in table.texts(column))
    lines = [row.line for row in table.rows]
    return [
        Specimen(group.name, values[:, i], lines, lines[0], labels=labels)
        for i, group in enumerate(groups)
    ]


def _long(table: Table, values: Array, roles: _Roles) -> list[Specimen]:
    """Gather rows by specimen, and match their points by label where there is one."""
    named: dict[str, list[tuple[Label, int]]] = defaultdict(list)
    name, width = "", table.width
    for index, row in enumerate(table.rows):
        name = row.cell(roles.specimen) or name  # An empty cell continues the one above.
        label = str(len(named[name]) + 1) if roles.point is None else fold(row.cell(roles.point))
        named[name].append(((row.cell(roles.curve), re.sub(r"^(\d+)\.0$", r"\1", label)), index))

    groups = [(name, group) for name, points in named.items() for group in _namesakes(points)]
    groups.sort(key=lambda item: item[1][0][1])
    usual = _order([[label for label, _ in group] for _, group in groups])
    padded = np.vstack([values, np.full_like(values[:1], np.nan)])
    specimens = []
    for name, group in groups:
        found, rows = dict(group), [table.rows[index] for _, index in group]
        own = _order([list(found)])
        longer = not found.keys() <= {*usual} and _is_outline(own)
        labels = own if roles.point is None or longer else usual
        at = [found.get(label, -1) for label in labels]
        lines = [(table.rows[i] if i >= 0 else rows[0]).line for i in at]
        specimen = Specimen(_name(name), padded[at], lines, rows[0].line, labels=tuple(labels))
        if roles.curve is not None:
            specimen.curves = tuple(len(list(run)) for _, run in groupby(c for c, _ in labels))
        misfits = (table.misfit(row, width) for row in rows if len(row.cells) > width)
        specimen.flaw = next(misfits, None) or _stray(table, group, set(labels))
        specimens.append(specimen)
    return specimens


def _namesakes(points: list[tuple[Label, int]]) -> list[list[tuple[Label, int]]]:
    """Several specimens under one name, if its rows go through all the labels several times."""
    size = len({label for label, _ in points})
    blocks = [points[start : start + size] for start in range(0, len(points), size)]
    return blocks if size > 1 and all(len(dict(block)) == size for block in blocks) else [points]


def _order(specimens: list[list[Label]]) -> list[Label]:
    """The labels that most specimens have: by number if they are numbers, else as first met."""
    usual = commonest(sorted(map(frozenset, specimens), key=len, reverse=True))
    labels = list(dict.fromkeys(next(labels for labels in specimens if set(labels) == usual)))
    if all(name.isdecimal() for _, name in labels):
        curves = {curve: i for i, curve in enumerate(dict.fromkeys(curve for curve, _ in labels))}
        labels.sort(key=lambda label: (curves[label[0]], float(label[1])))
    return labels


def _is_outline(labels: list[Label]) -> bool:
    """Whether the points are just counted: all together, or curve by curve."""
    runs = [[name for _, name in run] for _, run in groupby(labels, lambda label: label[0])]
    return all(map(is_counter, runs)) or is_counter([name for _, name in labels])


def _stray(table: Table, group: list[tuple[Label, int]], usual: set[Label]) -> str | None:
    seen = set()
    for label, index in group:
        line = table.rows[index].line
        if label in seen:
            return f"has point {quote(label[1])} again on line {line}"
        if label not in usual:
            return f"has a point {quote(label[1])} on line {line} that others lack"
        seen.add(label)
    return None

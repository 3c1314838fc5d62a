"""Delimited tables: wide (a row a specimen), long (a row a point) or a single shape."""

import math
from collections import defaultdict
from itertools import groupby

from pipeline.inputs.landmarks import columns, fields
from pipeline.inputs.landmarks.cells import Record, split_cells
from pipeline.inputs.landmarks.collection import Specimen
from pipeline.inputs.landmarks.columns import Columns
from pipeline.inputs.landmarks.fields import FormatError, Line, Row

_UNITS = {"-", "m", "cm", "mm", "um", "µm", "μm", "px", "pixel", "pixels"}
_Key = tuple[str, str]  # a point's curve and label


def parse(text: str, dim: int | None, decimal: str | None) -> list[Specimen]:
    """The specimens of a table."""
    records, separator = split_cells(text)
    header, body = _split(records, separator)
    layout = columns.from_header(header, body, dim) if header else columns.from_cells(body, dim)
    used = [column for point in layout.points for column in point]
    if decimal is None:
        cells = [Line(record.line, record.cell(column)) for record in body for column in used]
        fields.require_clear_marks(cells, semicolons=separator == ";")
    rows = [
        Row(record.line, [fields.number(record.cell(i), record.line, decimal) for i in used])
        for record in body
    ]
    return (_wide if len(layout.points) > 1 else _long)(body, rows, layout)


def _split(records: list[Record], separator: str) -> tuple[Record | None, list[Record]]:
    """The header, if there is one, and the rows of data: no titles, comments or footnotes."""
    top = records[:50]
    width = fields.commonest([len(r.cells) for r in reversed(top) if r.numbers() > 1] or [0])
    start = next((i for i, record in enumerate(top) if _is_data(record, width)), None)
    if not width or start is None:
        raise FormatError(
            "no landmarks found. The formats are TPS, NTS, Morphologika, CSV, 3D Slicer and .npy."
        )
    header, start = _header(top, start, width, separator)
    repeated = header.cells if header else None
    body = [r for r in records[start:] if not _is_comment(r) and r.cells != repeated]
    if header and body and _is_units(body[0]):
        del body[0]
    while body and _is_footer(body[-1]):
        body.pop()
    if not body:
        raise FormatError("no landmarks found.")
    return (_aligned(header, body) if header else None), body


def _header(top: list[Record], start: int, width: int, separator: str) -> tuple[Record | None, int]:
    """The header of data that seems to begin at `start`, and where the data does begin."""
    for index, record in enumerate(top):
        if columns.names_axes(record):
            return record, index + 1
        if len(record.cells) == width and record.numbers() > 1:
            break
    if top[start].cells == ["", *map(str, range(width - 1))]:  # pandas, with its index
        return top[start], start + 1
    above = [record for record in top[:start] if not _is_comment(record)]
    size = len(above[-1].cells) if above else 0
    is_title = size < max(2, width - 1) or (size > width and separator == " ")
    return (None if is_title else above[-1]), start


def _is_comment(record: Record) -> bool:
    """Whether a row opens with a `#` that is not part of `#N/A` or of a name such as `#12`."""
    first = record.cells[0]
    if not first.startswith("#") or fields.is_absent(first):
        return False
    return first.split()[0] == "#" or record.numbers() < 2


def _is_data(record: Record, width: int) -> bool:
    """Whether a row holds coordinates, even if they are missing, and is not a title."""
    if _is_comment(record) or columns.names_axes(record):
        return False
    values = [fields.is_number(cell) or fields.is_absent(cell) for cell in record.cells]
    if len(values) == width:
        return any(value and cell for value, cell in zip(values, record.cells, strict=True))
    return values == sorted(values) and (record.numbers() > 1 or all(values))


def _is_units(record: Record) -> bool:
    units = [cell.strip("()[]").lower() for cell in record.cells if cell]
    return len(units) > 1 and _UNITS.issuperset(units)


def _is_footer(record: Record) -> bool:
    """Whether a last row is a spreadsheet's totals or a sentence."""
    first, *rest = record.cells
    is_sentence = not rest and " " in first and not any(map(fields.is_number, first.split()[:1]))
    return is_sentence or first.lower().rstrip(":") in ("total", "totals", "sum")


def _aligned(header: Record, body: list[Record]) -> Record:
    """The header with a cell over every column: NumPy writes `# x y`, and R omits the first."""
    cells = header.cells
    if cells[0] == "#" and all(len(record.cells) < len(cells) for record in body):
        cells = cells[1:]
    labels = {record.cells[0] for record in body}
    if (
        all(len(record.cells) == len(cells) + 1 for record in body)
        and len(labels) == len(body)
        and (
            labels == {str(i + 1) for i in range(len(body))}
            or not any(map(fields.is_number, labels))
        )
    ):
        cells = ["", *cells]
    return Record(header.line, cells)


def _misfit(record: Record, layout: Columns) -> str | None:
    if len(record.cells) <= layout.width:
        return None
    return (
        f"has {len(record.cells)} cells on line {record.line}, not {layout.width} "
        "(a decimal comma needs semicolons between the cells)"
    )


def _wide(body: list[Record], rows: list[Row], layout: Columns) -> list[Specimen]:
    shape = (len(layout.points), len(layout.points[0]))
    specimens = []
    for record, row in zip(body, rows, strict=True):
        specimen = Specimen.from_flat(record.cell(layout.specimen), [row], shape, row.line)
        specimen.flaw = _misfit(record, layout)
        specimens.append(specimen)
    return specimens


def _long(body: list[Record], rows: list[Row], layout: Columns) -> list[Specimen]:
    """Gather rows by specimen, and match their points by label where there is one."""
    named: dict[str, list[tuple[_Key, Row]]] = defaultdict(list)
    flaws = {}
    name = ""
    for record, row in zip(body, rows, strict=True):
        name = record.cell(layout.specimen) or name  # An empty cell continues the one above.
        label = str(len(named[name])) if layout.point is None else record.cell(layout.point)
        named[name].append(((record.cell(layout.curve), label), row))
        flaws[row.line] = _misfit(record, layout)

    groups = [(name, group) for name, points in named.items() for group in _namesakes(points)]
    groups.sort(key=lambda item: item[1][0][1].line)
    order = _order([[key for key, _ in group] for _, group in groups])
    dim = len(layout.points[0])
    specimens = []
    for name, group in groups:
        keys, line = [key for key, _ in group], group[0][1].line
        if layout.point is None:
            specimen = Specimen.from_rows(name, [row for _, row in group], dim, line)
        else:
            found, gap = dict(group), Row(line, [math.nan] * dim)
            specimen = Specimen.from_rows(name, [found.get(key, gap) for key in order], dim, line)
            specimen.flaw, keys = _stray(group, set(order)), order
        if layout.curve is not None:
            specimen.curves = tuple(len(list(run)) for _, run in groupby(key[0] for key in keys))
        specimen.flaw = next(filter(None, (flaws[row.line] for _, row in group)), specimen.flaw)
        specimens.append(specimen)
    return specimens


def _namesakes(points: list[tuple[_Key, Row]]) -> list[list[tuple[_Key, Row]]]:
    """Several specimens under one name, if its rows go through all the labels several times."""
    size = len({key for key, _ in points})
    blocks = [points[start : start + size] for start in range(0, len(points), size)]
    return blocks if size > 1 and all(len(dict(block)) == size for block in blocks) else [points]


def _order(specimens: list[list[_Key]]) -> list[_Key]:
    """The labels that most specimens have: by number if they are numbers, else as first met."""
    usual = fields.commonest(sorted(map(frozenset, specimens), key=len, reverse=True))
    keys = list(dict.fromkeys(next(keys for keys in specimens if set(keys) == usual)))
    if all(label.isdecimal() for _, label in keys):
        curves = {curve: i for i, curve in enumerate(dict.fromkeys(curve for curve, _ in keys))}
        keys.sort(key=lambda key: (curves[key[0]], float(key[1])))
    return keys


def _stray(group: list[tuple[_Key, Row]], usual: set[_Key]) -> str | None:
    seen = set()
    for key, row in group:
        if key in seen:
            return f"has point {fields.quote(key[1])} again on line {row.line}"
        if key not in usual:
            return f"has a point {fields.quote(key[1])} on line {row.line} that others lack"
        seen.add(key)
    return None

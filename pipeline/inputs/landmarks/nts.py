"""The NTSYS matrix format: a header such as `1 127L 36 0 dim=2`, labels, then a row a specimen."""

import re
from collections import deque
from itertools import islice

from pipeline.inputs.landmarks import fields
from pipeline.inputs.landmarks.collection import Specimen
from pipeline.inputs.landmarks.fields import Line, Row
from pipeline.inputs.numbers import number
from pipeline.inputs.text import FormatError

_HEADER = re.compile(
    r"1\s+(?P<rows>\d{1,9})(?P<labels>[LBE]?)\s+(?P<columns>\d{1,9})(?P<titles>[LBE]?)"
    r"\s+(?:0|1(?:\s+(?P<code>[^\s=]+))?)(?:\s+dim\s*=\s*(?P<dim>[23]))?",
    re.IGNORECASE,
)


def recognise(text: str) -> bool:
    """Whether the text opens with a header that cannot be a row of numbers."""
    header = _HEADER.fullmatch(next(iter(_content(text[:10_000])), Line(0, "")).text)
    return bool(header and (header["labels"] or header["titles"] or header["dim"]))


def parse(text: str, dim: int | None) -> list[Specimen]:
    """The specimens of an NTS file. A matrix of two or three columns is a single shape."""
    body = _content(text)
    while body and not _HEADER.fullmatch(body[0].text) and not body[0].text[0].isdigit():
        body.popleft()  # a title
    first = body.popleft() if body else Line(1, "")
    if not (header := _HEADER.fullmatch(first.text)):
        raise FormatError("expected an NTS header such as `1 20L 36 0 dim=2`.", first.number)
    count, columns, style = int(header["rows"]), int(header["columns"]), header["labels"].upper()

    if style == "B" and count > 1 and not header["titles"] and _opens_with_list(body):
        style = "L"  # Some programs write B over a list of labels.
    names = _labels(body, count, first.number) if style == "L" else []
    titles = _labels(body, columns, first.number) if header["titles"] else []
    records = _records(body, count, columns, style)
    if len(records) != count:
        raise FormatError(
            f"the header declares {count} rows, but {len(records)} follow.", first.number
        )
    if header["code"]:
        code = number(header["code"], first.number)
        for row in (row for _, _, rows in records for row in rows):
            row.values[:] = [float("nan") if value == code else value for value in row.values]

    if columns in (2, 3):
        points = [Row(line, [v for row in rows for v in row.values]) for _, line, rows in records]
        return [Specimen.from_rows("", points, columns, first.number)]
    if header["dim"]:
        dim = int(header["dim"])
    elif len(titles) > 2 and "x" in titles[0].lower() and "y" in titles[1].lower():
        dim = 3 if "z" in titles[2].lower() else 2
    dim = fields.choose_dim(columns, dim, first.number)
    return [
        Specimen.from_flat(names[index] if names else name, rows, (columns // dim, dim), line)
        for index, (name, line, rows) in enumerate(records)
    ]


def _content(text: str) -> deque[Line]:
    return deque(line for line in fields.lines(text) if line.text[0] not in "\"'")


def _labels(body: deque[Line], count: int, header: int) -> list[str]:
    """Take a list of `count` labels off the front of the body."""
    labels: list[str] = []
    while body and len(labels) < count:
        labels += body.popleft().text.split()
    if len(labels) != count:
        raise FormatError(
            f"the header declares {count} labels, but {len(labels)} follow. "
            "A label cannot hold a space.",
            header,
        )
    return labels


def _records(
    body: deque[Line], count: int, columns: int, style: str
) -> list[tuple[str, int, list[Row]]]:
    """The label, first line and values of each row. A row begins a line and may run over more."""
    records: list[tuple[str, int, list[Row]]] = []
    one_line_each = len(body) == count
    while body:
        name, start, rows, size = "", body[0].number, list[Row](), 0
        if style == "B":
            name, *rest = body[0].text.split()
            body[0] = Line(start, " ".join(rest))
        while body:
            line = body.popleft()
            words = line.text.split()
            if style == "E" and (size + len(words) > columns or not _is_data(words[-1])):
                name, line = words[-1], Line(line.number, " ".join(words[:-1]))
            rows.append(fields.row(line))
            size += len(rows[-1].values)
            ended = bool(name) if style == "E" else size >= columns
            if one_line_each or ended or (style == "B" and body and not _opens_with_data(body[0])):
                break
        if size > columns and not one_line_each:
            raise FormatError(
                f"the row of specimen {len(records)} does not end after {columns} numbers: "
                "it, or one before it, has too few or too many.",
                start,
            )
        records.append((name, start, rows))
    return records


def _is_data(word: str) -> bool:
    """Whether a word is data: a number, several that run together, or `NA`."""
    try:
        fields.row(Line(0, word))
    except FormatError:
        return False
    return True


def _opens_with_data(line: Line) -> bool:
    return _is_data(line.text.split()[0])


def _opens_with_list(body: deque[Line]) -> bool:
    """Whether two labels come before any data."""
    words = [word for line in islice(body, 2) for word in line.text.split()]
    return not any(map(_is_data, words[:2]))

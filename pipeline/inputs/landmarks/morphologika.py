"""The Morphologika format: `[sections]` that declare the sizes, the names and the points."""

import re

from pipeline.inputs.landmarks import fields
from pipeline.inputs.landmarks.collection import Specimen
from pipeline.inputs.landmarks.fields import Line, Row
from pipeline.inputs.text import FormatError

SIGNATURE = re.compile(r"^[^\S\n]*\[(?:individuals|rawpoints)\]", re.IGNORECASE | re.MULTILINE)
_SECTION = re.compile(r"\[([a-z ]+)\][,;\s]*(.*)", re.IGNORECASE)


def parse(text: str) -> list[Specimen]:
    """The specimens of a Morphologika file. Labels, wireframes and polygons are passed over."""
    sections = _sections(text)
    count, points, dim = (
        _size(sections, key) for key in ("individuals", "landmarks", "dimensions")
    )
    if dim not in (2, 3):
        raise FormatError(
            f"[dimensions] must be 2 or 3, not {dim}.", _data(sections, "dimensions")[0].number
        )
    groups = _groups(_section(sections, "rawpoints"), count, points)
    names = [name for name, _ in groups]
    if "names" in sections:
        listed = _data(sections, "names")
        if len(listed) != count:
            raise FormatError(
                f"[names] lists {len(listed)} specimens, but [individuals] is {count}.",
                listed[0].number,
            )
        names = [line.text for line in listed]
    specimens = []
    for name, (_, rows) in zip(names, groups, strict=True):
        specimen = Specimen.from_rows(name, rows, dim, rows[0].line)
        if len(rows) != points:
            specimen.flaw = f"has {len(rows)} points, but [landmarks] is {points}"
        specimens.append(specimen)
    return specimens


def _sections(text: str) -> dict[str, list[Line]]:
    sections: dict[str, list[Line]] = {}
    current: list[Line] = []
    for line in fields.lines(text):
        if heading := _SECTION.fullmatch(line.text):
            current = sections.setdefault(heading[1].lower().replace(" ", ""), [])
            line = Line(line.number, heading[2])
        if line.text:
            current.append(line)
    return sections


def _section(sections: dict[str, list[Line]], key: str) -> list[Line]:
    if all(line.text[0] == "'" for line in sections.get(key, [])):
        raise FormatError(f"the section [{key}] is missing or empty.")
    return sections[key]


def _data(sections: dict[str, list[Line]], key: str) -> list[Line]:
    """A section without its comments."""
    return [line for line in _section(sections, key) if line.text[0] != "'"]


def _size(sections: dict[str, list[Line]], key: str) -> int:
    line = _data(sections, key)[0]
    return fields.count(line.text, f"[{key}]", line.number)


def _groups(lines: list[Line], count: int, points: int) -> list[tuple[str, list[Row]]]:
    """The points of each specimen: parted by `'name` comments if each has one, else by count."""
    marked: list[tuple[str, list[Row]]] = [("", [])]
    for line in lines:
        if line.text[0] == "'":
            marked.append((line.text.strip("'# "), []))
        else:
            marked[-1][1].append(fields.row(line))
    marked = [(name, rows) for name, rows in marked if rows]
    if len(marked) == count:
        return marked
    rows = [row for _, group in marked for row in group]
    if len(rows) != count * points:
        raise FormatError(
            f"[rawpoints] holds {len(rows)} points, but {count} individuals of {points} landmarks "
            f"need {count * points}.",
            lines[0].number,
        )
    return [("", rows[start : start + points]) for start in range(0, len(rows), points)]

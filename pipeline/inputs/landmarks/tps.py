"""Rohlf's TPS format: `LM=` opens a specimen, points follow, and `KEY=value` lines describe it."""

import re
from dataclasses import dataclass, field
from pathlib import PureWindowsPath

from pipeline.inputs.landmarks import fields
from pipeline.inputs.landmarks.collection import PIXELS, Specimen
from pipeline.inputs.landmarks.fields import Line, Row
from pipeline.inputs.numbers import number
from pipeline.inputs.rows import commonest
from pipeline.inputs.text import FormatError

SIGNATURE = re.compile(r"^[^\S\n]*LM3?[^\S\n]*=", re.IGNORECASE | re.MULTILINE)
_ENTRY = re.compile(r"([A-Za-z]\w*)\s*=\s*(.*)")


@dataclass
class _Run:
    """The points under one `LM=` or `POINTS=`."""

    key: str
    declared: int
    line: int
    rows: list[Row] = field(default_factory=list)


@dataclass
class _Record:
    """All that the file says of one specimen."""

    title: str
    runs: list[_Run]
    entries: dict[str, Line] = field(default_factory=dict)

    def entry(self, key: str) -> Line:
        return self.entries.get(key, Line(0, ""))


def parse(text: str) -> list[Specimen]:
    """The specimens of a TPS file, each with its landmarks first and its curves after them."""
    records = _records(text)
    widths = [len(row.values) for record in records for run in record.runs for row in run.rows]
    dim = commonest([width for width in widths if width in (2, 3)] or [2])
    if any(record.runs[0].key == "LM3" for record in records):
        dim = 3
    return [_specimen(record, dim) for record in records]


def _records(text: str) -> list[_Record]:
    records: list[_Record] = []
    for line in fields.lines(text):
        entry = _ENTRY.fullmatch(line.text)
        key, value = (entry[1].upper(), entry[2]) if entry else ("", "")
        if key in ("LM", "LM3"):
            declared, *title = value.split(maxsplit=1) or [""]
            run = _Run(key, fields.count(declared, f"{key}=", line.number), line.number)
            records.append(_Record("".join(title), [run]))
        elif not records or line.text.startswith("#"):
            continue
        elif key == "POINTS":
            run = _Run(key, fields.count(value, "POINTS=", line.number), line.number)
            records[-1].runs.append(run)
        elif key in ("CHAIN", "RADII", "RADIIXY"):
            raise FormatError(f"{key}= is not read. Save the outline as POINTS=.", line.number)
        elif key:
            records[-1].entries[key] = Line(line.number, value)
        else:
            records[-1].runs[-1].rows.append(fields.row(line))
    return records


def _specimen(record: _Record, dim: int) -> Specimen:
    landmarks, *curves = record.runs
    image = PureWindowsPath(record.entry("IMAGE").text)
    name = record.entry("ID").text or record.title or image.stem
    rows = [row for run in record.runs for row in run.rows]
    specimen = Specimen.from_rows(name, rows, dim, landmarks.line)
    specimen.unit = PIXELS
    specimen.aliases = tuple(filter(None, (record.title, image.name, image.stem)))
    if curves:
        specimen.curves = tuple(run.declared for run in record.runs if run.declared)
        specimen.fixed = landmarks.declared
    for run in record.runs:
        if len(run.rows) != run.declared:
            specimen.flaw = f"has {len(run.rows)} points under {run.key}={run.declared}"
            specimen.line = run.line
    scale = record.entry("SCALE")
    if (factor := number(scale.text.rstrip(",;"), scale.number)) > 0:
        specimen.scale = factor
    return specimen

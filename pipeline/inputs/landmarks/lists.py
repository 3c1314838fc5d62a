"""Formats that hold a list of points for one specimen: Amira, StereoMorph, MeshLab and `.pts`."""

import html
import re

import numpy as np

from pipeline.inputs.landmarks import fields
from pipeline.inputs.landmarks.collection import PIXELS, SCALED, Specimen
from pipeline.inputs.landmarks.fields import Line, Row
from pipeline.inputs.numbers import number
from pipeline.inputs.rows import commonest
from pipeline.inputs.text import FormatError

AMIRA = re.compile(r"\s*#\s*(?:AmiraMesh|Avizo|HyperMesh)", re.IGNORECASE)
STEREOMORPH = re.compile(r"<(?:landmarks|curves)(?:\.pixel|\.scaled)? type=", re.IGNORECASE)
MESHLAB = re.compile(r"<PickedPoints", re.IGNORECASE)
BRACES = re.compile(r"^[ \t]*(?:n_points\s*:|\{\s*[-\d.])", re.IGNORECASE | re.MULTILINE)


def parse_amira(text: str) -> list[Specimen]:
    """A landmark set of Amira or Avizo. Each of its sets is a specimen."""
    count = re.search(r"(?i)(?:define\s+Markers|nMarkers)\s+(\d{1,9})", text)
    sets = re.findall(r"(?i)Markers\s*\{\s*float\[3\]\s*Coordinates\d*\s*\}[\s=]*@(\d+)", text)
    if not count or not sets or "binary" in text.lstrip().partition("\n")[0].lower():
        raise FormatError("not a landmark set. Save the landmarks as `Landmark Ascii`.")
    blocks = (_find(rf"^\s*@{key}\s*$([^@]*)", text, f"@{key}") for key in sets)
    return [_specimen(list(map(fields.row, _lines(block))), int(count[1])) for block in blocks]


def parse_braces(text: str) -> list[Specimen]:
    """The `.pts` of face alignment: `n_points: 68`, and then the points between braces."""
    rows = list(map(fields.row, _lines(_find(r"\{([^}]*)", text, "`{`"))))
    declared = re.search(r"(?i)n_points\s*:\s*(\d{1,9})", text)
    return [_specimen(rows, int(declared[1]) if declared else len(rows))]


def parse_meshlab(text: str) -> list[Specimen]:
    """The picked points of a `.pp` file."""
    rows, labels, line = [], [], 1
    for before, tag in re.findall(r"(?is)(.*?)(<point\s[^<>]*>|\Z)", text)[:-1]:
        line += before.count("\n")
        if keys := dict(re.findall(r"(\w+)\s*=\s*[\"']([^\"']*)", tag.lower())):
            placed = keys.get("active") != "0"
            rows.append(Row(line, [number(keys.get(axis, "") * placed, line) for axis in "xyz"]))
            labels.append(("", html.unescape(keys.get("name", ""))))
    specimen = _specimen(rows, len(rows))
    specimen.labels = tuple(labels)
    return [specimen]


def parse_stereomorph(text: str) -> list[Specimen]:
    """A shapes file: its landmarks and then its curves, scaled if the file has them so."""
    for kind in (".scaled", "", ".pixel"):
        landmarks, curves = (_element(f"{name}{kind}", text) for name in ("landmarks", "curves"))
        if landmarks or curves:
            break
    runs: dict[str, list[Line]] = {"": _lines(landmarks) if landmarks else []}
    name = ""
    for line in _lines(curves) if curves else ():
        if line.text.startswith("<"):
            name = line.text[1:].partition(" type=")[0]
        else:
            runs.setdefault(name, []).append(line)
    rows, labels = [], []
    for curve, lines in runs.items():
        for index, line in enumerate(lines):
            label, *rest = line.text.split("\t" if "\t" in line.text else None)
            rows.append(fields.row(line if curve else Line(line.number, " ".join(rest))))
            labels.append((curve, str(index) if curve else label))
    specimen = _specimen(rows, len(rows))
    image, unit = (_element(tag, text) for tag in ("image.id", "scaling.units"))
    specimen.name, specimen.labels = image[1].strip() if image else "", tuple(labels)
    specimen.unit = PIXELS if kind == ".pixel" else unit[1].strip() if unit else SCALED
    if len(runs) > 1:
        specimen.curves, specimen.fixed = (
            tuple(filter(None, map(len, runs.values()))),
            len(runs[""]),
        )
    return [specimen]


def _element(tag: str, text: str) -> re.Match[str] | None:
    return re.search(rf"(?is)<{re.escape(tag)} type=[^>]*>(.*?)</{re.escape(tag)}>", text)


def _find(pattern: str, text: str, what: str) -> re.Match[str]:
    if found := re.search(pattern, text, re.IGNORECASE | re.MULTILINE):
        return found
    raise FormatError(f"{what} is missing. Is the file cut short?")


def _lines(block: re.Match[str]) -> list[Line]:
    """The lines of a match's first group, numbered as in the whole text."""
    above = "\n" * block.string.count("\n", 0, block.start(1))
    return [line for line in fields.lines(above + block[1]) if line.text[0] != "#"]


def _specimen(rows: list[Row], declared: int) -> Specimen:
    if not rows:
        return Specimen("", np.empty((0, 2)))
    dim = commonest([len(row.values) for row in rows if len(row.values) in (2, 3)] or [2])
    specimen = Specimen.from_rows("", rows, dim, rows[0].line)
    if len(rows) != declared:
        specimen.flaw = f"has {len(rows)} points, but the file declares {declared}"
    return specimen

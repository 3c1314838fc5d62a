"""3D Slicer's markups, `.fcsv` and `.mrk.json`: one specimen a file, always returned in LPS.

RAS and LPS differ by half a turn about z, so files of both kinds must be brought to one of them.
"""

import json
import re
from typing import Any

import numpy as np

from pipeline.inputs.cells import find_separator, split_text
from pipeline.inputs.landmarks.collection import Specimen, conversion
from pipeline.inputs.landmarks.fields import Row
from pipeline.inputs.numbers import number
from pipeline.inputs.table import Array
from pipeline.inputs.text import FormatError, quote

FCSV_SIGNATURE = re.compile(r"\s*#\s*Markups fiducial file", re.IGNORECASE)
JSON_SIGNATURE = re.compile(r"\s*\{\s*[^\s\d.+-]")
_SYSTEM = re.compile(r"#\s*CoordinateSystem\s*=\s*(\w+)", re.IGNORECASE)
_COLUMNS = re.compile(r"#\s*columns\s*=(.*)", re.IGNORECASE)
_TURNED = "RAS coordinates were turned into LPS: x and y changed sign."
_STATUS_COLUMN, _UNPLACED = 14, ("0", "3")


def parse_fcsv(text: str, notes: list[str]) -> list[Specimen]:
    """The points of a fiducial list. One that names no coordinate system is in RAS."""
    columns = ["id", "x", "y", "z", "ow", "ox", "oy", "oz", "vis", "sel", "lock", "label"]
    if declared := _COLUMNS.search(text):
        columns = re.findall(r"\w+", declared[1].lower())
    if not {"x", "y", "z"} <= set(columns):
        raise FormatError("the line `# columns =` must name x, y and z.")
    rows, body = [], re.sub(r"(?m)^[ \t\"]*#.*", "", text)
    records = list(split_text(body, find_separator(body)))
    for record in records:
        if len(record.cells) < 4:
            raise FormatError("expected a point: id, x, y, z.", record.line)
        values = [number(record.cell(columns.index(axis)), record.line) for axis in "xyz"]
        unplaced = record.cell(_STATUS_COLUMN) in _UNPLACED
        rows.append(Row(record.line, [np.nan] * 3 if unplaced else values))
    specimen = Specimen.from_rows("", rows, 3, 1)
    if "label" in columns:
        specimen.labels = tuple(("", record.cell(columns.index("label"))) for record in records)
    specimen.unit = "mm"
    system = _SYSTEM.search(text)
    specimen.points = _in_lps(specimen.points, system[1] if system else "RAS", notes)
    return [specimen]


def parse_json(text: str, notes: list[str]) -> list[Specimen]:
    """The control points of a markups file. Several markups are the runs of one specimen."""
    try:
        document = json.loads(text, parse_int=float)
    except json.JSONDecodeError as error:
        raise FormatError(
            " ".join([f"not valid JSON: {error.msg}.", *notes]), error.lineno
        ) from None
    except RecursionError:
        raise FormatError("the JSON is nested too deeply.") from None
    runs, kinds, units, labels = [], [], [], list[tuple[str, str]]()
    for markup in _objects(document, "markups"):
        if points := _objects(markup, "controlPoints"):
            unit = (
                _member(markup, "coordinateUnits") or "mm"
            )  # a code, or a list that opens with it
            units.append(str(unit[0] if isinstance(unit, list) else unit))
            positions = np.array(list(map(_position, points)))
            system = str(_member(markup, "coordinateSystem", "LPS"))
            runs.append(_in_lps(positions, system, notes) * (conversion(units[-1], units[0]) or 1))
            kinds.append(str(_member(markup, "type", "Fiducial")).lower())
            # A curve's labels tell when each point was added, not where it lies along the curve.
            labels += [
                (
                    str(len(runs) - 1 or ""),
                    str(i if "curve" in kinds[-1] else _member(point, "label", "")),
                )
                for i, point in enumerate(points)
            ]
    if not runs:
        return []
    specimen = Specimen("", np.concatenate(runs), unit=units[0], labels=tuple(labels))
    specimen.closed = tuple(kind == "closedcurve" for kind in kinds)
    if len(runs) > 1:
        specimen.curves = tuple(map(len, runs))
        specimen.fixed = len(runs[0]) if kinds[0] == "fiducial" else 0
    return [specimen]


def _member(parent: dict[str, Any], key: str, default: object = None) -> Any:
    return next((parent[name] for name in parent if name.lower() == key.lower()), default)


def _objects(parent: object, key: str) -> list[dict[str, Any]]:
    items = _member(parent, key) if isinstance(parent, dict) else None
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise FormatError(f'not a 3D Slicer markups file: "{key}" must be a list of objects.')
    return items


def _position(point: dict[str, Any]) -> list[float]:
    position = _member(point, "position")
    if not position or str(_member(point, "positionStatus", "defined")).lower() != "defined":
        return [np.nan] * 3
    if not isinstance(position, list) or len(position) != 3:
        label = quote(str(_member(point, "label", "")))
        raise FormatError(f"the position of point {label} must be a list of three numbers.")
    return [number(str(value).strip(), 0) for value in position]


def _in_lps(points: Array, system: str, notes: list[str]) -> Array:
    if system.upper() in ("LPS", "1"):
        return points
    if system.upper() not in ("RAS", "0"):
        raise FormatError(f"the coordinate system {quote(system)} is neither LPS nor RAS.")
    if _TURNED not in notes:
        notes.append(_TURNED)
    return points * [-1, -1, 1]

"""3D Slicer's markups, `.fcsv` and `.mrk.json`: one specimen a file, always returned in LPS.

RAS and LPS differ by half a turn about z, so files of both kinds must be brought to one of them.
"""

import json
import re
from typing import Any

import numpy as np

from pipeline.inputs.landmarks import fields
from pipeline.inputs.landmarks.cells import split_cells
from pipeline.inputs.landmarks.collection import Array, Specimen
from pipeline.inputs.landmarks.fields import FormatError, Row

FCSV_SIGNATURE = re.compile(r"\s*#\s*Markups fiducial file", re.IGNORECASE)
JSON_SIGNATURE = re.compile(r"\s*\{")
_SYSTEM = re.compile(r"#\s*CoordinateSystem\s*=\s*(\w+)", re.IGNORECASE)
_COLUMNS = re.compile(r"#\s*columns\s*=(.*)", re.IGNORECASE)
_TURNED = "RAS coordinates were turned into LPS: x and y changed sign."
_STATUS_COLUMN, _UNPLACED = 14, ("0", "3")


def parse_fcsv(text: str, notes: list[str]) -> list[Specimen]:
    """The points of a fiducial list. One that names no coordinate system is in RAS."""
    columns = ["id", "x", "y", "z"]
    if declared := _COLUMNS.search(text):
        columns = re.findall(r"\w+", declared[1].lower())
    if not {"x", "y", "z"} <= set(columns):
        raise FormatError("the line `# columns =` must name x, y and z.")
    rows = []
    for record in split_cells(re.sub(r"(?m)^[ \t\"]*#.*", "", text)).records:
        if len(record.cells) < 4:
            raise FormatError("expected a point: id, x, y, z.", record.line)
        values = [fields.number(record.cell(columns.index(axis)), record.line) for axis in "xyz"]
        unplaced = record.cell(_STATUS_COLUMN) in _UNPLACED
        rows.append(Row(record.line, [np.nan] * 3 if unplaced else values))
    specimen = Specimen.from_rows("", rows, 3, 1)
    system = _SYSTEM.search(text)
    specimen.points = _in_lps(specimen.points, system[1] if system else "RAS", notes)
    return [specimen]


def parse_json(text: str, notes: list[str]) -> list[Specimen]:
    """The control points of a markups file. Several markups are the runs of one specimen."""
    try:
        document = json.loads(text, parse_int=float)
    except json.JSONDecodeError as error:
        raise FormatError(f"not valid JSON: {error.msg}.", error.lineno) from None
    except RecursionError:
        raise FormatError("the JSON is nested too deeply.") from None
    runs, kinds = [], []
    for markup in _objects(document, "markups"):
        if positions := [_position(point) for point in _objects(markup, "controlPoints")]:
            system = str(_member(markup, "coordinateSystem", "LPS"))
            runs.append(_in_lps(np.array(positions), system, notes))
            kinds.append(str(_member(markup, "type", "Fiducial")).lower())
    if not runs:
        return []
    specimen = Specimen("", np.concatenate(runs))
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
        label = fields.quote(str(_member(point, "label", "")))
        raise FormatError(f"the position of point {label} must be a list of three numbers.")
    return [fields.number(str(value).strip(), 0) for value in position]


def _in_lps(points: Array, system: str, notes: list[str]) -> Array:
    if system.upper() in ("LPS", "1"):
        return points
    if system.upper() not in ("RAS", "0"):
        raise FormatError(f"the coordinate system {fields.quote(system)} is neither LPS nor RAS.")
    if _TURNED not in notes:
        notes.append(_TURNED)
    return points * [-1, -1, 1]

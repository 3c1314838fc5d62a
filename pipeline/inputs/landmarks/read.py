"""The one way in: decode a file, tell its format, and gather its specimens."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, Unpack

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs import npy
from pipeline.inputs.landmarks import layouts, lists, morphologika, nts, slicer, tps
from pipeline.inputs.landmarks.collection import MAX_POINTS, Landmarks, Specimen, collect
from pipeline.inputs.landmarks.columns import Hints, names_axes
from pipeline.inputs.table import Array, NoTable, Reading, parse_table
from pipeline.inputs.text import FormatError, blame, decode, read_bytes
from pipeline.inputs.workbooks import is_workbook

READ_KEYS = ("missing", "scale", *Hints._fields, *Reading.__annotations__)
_FORMATS = "TPS, NTS, Morphologika, tables, 3D Slicer, Amira, StereoMorph, MeshLab, .pts and .npy"


def read_landmarks(
    path: str | Path,
    *,
    dim: int | None = None,
    missing: Sequence[float] | None = None,
    scale: bool = True,
    rows: Literal["specimens", "points", "coordinates"] | None = None,
    order: Literal["xyxy", "xxyy"] | None = None,
    ignore: Sequence[str] | None = None,
    each: int | None = None,
    **reading: Unpack[Reading],
) -> Landmarks:
    """Read a file of landmarks in any of the formats of docs/landmark-files.md.

    A flawed specimen does not spoil the file: it is refused when `Landmarks.specimen` asks for it.

    Args:
        path: The file, of at most 32 MiB.
        dim: 2 or 3, for a file that leaves it open.
        missing: The values that mark a missing point, in place of the usual ones.
        scale: Whether to apply a TPS file's SCALE, given that every specimen has one.
        rows: What the rows of a table are.
        order: How columns that name no axes run.
        ignore: The columns that are no landmarks, in place of the reader's own choice.
        each: How many points each specimen has, in a bare list of points.
        reading: `encoding`, `separator`, `decimal`, `header` and `sheet`, as for any table.
    """
    path, hints, notes = Path(path), Hints(dim, rows, order, ignore, each), list[str]()
    _check(hints, reading)
    if words := [code for code in missing or () if isinstance(code, str)]:
        raise InputError(f"missing must list numbers for landmarks, not {words}.")
    with blame(path):
        data = read_bytes(path)
        if path.suffix.lower() == ".npy":
            specimens, kind, missing = _from_array(npy.load(data)), "npy", missing or ()
        else:
            specimens, kind = _parse(data, path, hints, reading, notes)
        if len(specimens) == 1 and not specimens[0].name:
            specimens[0].name = path.stem.removesuffix(".mrk")
        landmarks = replace(collect(specimens, str(path), notes, missing, scale), format=kind)
    if dim not in (None, found := landmarks.coords.shape[2]):
        raise InputError(f"{path} holds {found}-D points, but dim is {dim}.")
    return landmarks


def _check(hints: Hints, reading: Reading) -> None:
    for key in reading.keys() - Reading.__annotations__.keys():
        raise TypeError(f"read_landmarks() got an unexpected keyword argument {key!r}")
    for key, value, known in (
        ("dim", hints.dim, (2, 3)),
        ("rows", hints.rows, ("specimens", "points", "coordinates")),
        ("order", hints.order, ("xyxy", "xxyy")),
    ):
        if value not in (None, *known):
            raise InputError(f"{key} must be {' or '.join(map(str, known))}, not {value!r}.")


def _from_array(array: Array) -> list[Specimen]:
    if array.ndim not in (2, 3) or array.shape[-1] not in (2, 3):
        raise FormatError(
            f"the array's shape is {array.shape}, not (specimens, points, 2 or 3) or "
            "(points, 2 or 3). Reshape or transpose it."
        )
    if array[..., 0].size > MAX_POINTS:
        raise FormatError(f"more than the limit of {MAX_POINTS:,} points. Split the file.")
    array[~np.isfinite(array)] = np.nan
    return [Specimen("", points) for points in array.reshape(-1, *array.shape[-2:])]


def _parse(
    data: bytes, path: Path, hints: Hints, reading: Reading, notes: list[str]
) -> tuple[list[Specimen], str]:
    """The specimens, and the format to write their like in.

    Go by the content where it shows the format, since any of them may be called `.txt`.
    """
    suffix = path.suffix.lower()
    text = "" if is_workbook(data) else decode(data, reading.get("encoding") or "cp1252", notes)
    for signature, parse in (
        (lists.AMIRA.match, lists.parse_amira),
        (lists.BRACES.search, lists.parse_braces),
        (lists.STEREOMORPH.search, lists.parse_stereomorph),
        (lists.MESHLAB.search, lists.parse_meshlab),
    ):
        if signature(text[:100_000]):
            return parse(text), "tps"
    if re.match(r"\s*\[\s*\[", text):
        try:
            return _from_array(np.array(json.loads(text), float)), "tps"
        except (ValueError, TypeError, RecursionError, OverflowError):
            raise FormatError("not a JSON list of points, or of specimens of one size.") from None
    if slicer.JSON_SIGNATURE.match(text) or suffix == ".json":
        return slicer.parse_json(text, notes), "tps"
    if slicer.FCSV_SIGNATURE.match(text) or suffix == ".fcsv":
        return slicer.parse_fcsv(text, notes), "tps"
    if tps.SIGNATURE.search(text):
        return tps.parse(text), "tps"
    if morphologika.SIGNATURE.search(text):
        return morphologika.parse(text), "morphologika"
    if nts.recognise(text) or suffix in (".nts", ".dta"):
        return nts.parse(text, hints.dim), "nts"
    if suffix == ".tps":
        raise FormatError("no line `LM=` opens a specimen, so this is not a TPS file.")
    try:
        table = parse_table(
            data if is_workbook(data) else text, str(path), notes, names_axes, **reading
        )
    except NoTable:
        raise FormatError(f"no landmarks found. The formats are {_FORMATS}.") from None
    return layouts.parse(table, hints)

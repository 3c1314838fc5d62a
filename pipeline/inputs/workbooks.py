"""Rows of cells from a workbook, as its owner sees them."""

import io
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from pipeline.errors import suggestion
from pipeline.inputs.cells import Record
from pipeline.inputs.numbers import RESAVE, UNSAVED
from pipeline.inputs.text import MAX_BYTES, FormatError, fold, quote, some

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def split_workbook(data: bytes, sheet: str | None, notes: list[str]) -> list[Record]:
    """The rows of a sheet of an .xlsx, .xls or .ods file.

    By default it is the first that holds values, and a hidden one only if no other does.
    """
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(_ZIP) else None
        if archive and sum(part.file_size for part in archive.infolist()) > 8 * MAX_BYTES:
            raise FormatError(f"unpacks to more than the limit of {8 * MAX_BYTES >> 20} MiB.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        hidden = [s.name for s in book.sheets_metadata if s.visible != SheetVisibleEnum.Visible]
        names = [name for name in book.sheet_names if sheet is None or fold(name) == fold(sheet)]
        if sheet is not None and not names:
            raise FormatError(f"no sheet {quote(sheet)}. {suggestion(sheet, book.sheet_names)}")
        for name in sorted(names, key=hidden.__contains__):
            unsaved, unseen = _marked(archive, name)
            records = _records(book.get_sheet_by_name(name), unsaved, notes)
            if sum(record.values() for record in records[:100]) > 1:
                break
            if len(unsaved) > 1:
                raise FormatError(f"the formulas of {quote(name)} have no saved values. {RESAVE}")
        else:
            return []
    except (CalamineError, zipfile.BadZipFile, ElementTree.ParseError):
        raise FormatError(
            "not a workbook that can be read. Save a spreadsheet as CSV, and unpack an archive."
        ) from None
    if len(names) > 1:
        which = "hidden sheet" if name in hidden else "sheet"
        notes.append(f"The {which} {quote(name)} was read. Set sheet=NAME for another.")
    if unseen := [record.line for record in records if record.line in unseen]:
        notes.append(
            f"The hidden rows {some(unseen)} were read like the others. To leave them out, delete "
            "them or set where={COLUMN: VALUE}."
        )
    margin = min(next(i for i, cell in enumerate(record.cells) if cell) for record in records)
    return [Record(line, cells[margin:]) for line, cells in records]


def _records(sheet: Any, unsaved: list[tuple[int, int]], notes: list[str]) -> list[Record]:
    """A cell that is merged down belongs to each of its rows that holds a value."""
    rows = sheet.to_python(skip_empty_area=False)
    for row, column in unsaved:
        rows += [[] for _ in range(len(rows), row + 1)]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = UNSAVED
    shared = []
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if column < min(len(row), len(rows[top])) and Record.of(0, row).values():
                row[column] = value = rows[top][column]
                shared += [top + 1] * (isinstance(value, float) and not value.is_integer())
    if shared:
        notes.append(
            f"Row {min(shared)} has a number in a merged cell, which counts once for each of its "
            "rows. Unmerge it if it is one measurement."
        )
    return [record for n, row in enumerate(rows, 1) if (record := Record.of(n, row)).cells]


def _marked(archive: zipfile.ZipFile | None, sheet: str) -> tuple[list[tuple[int, int]], list[int]]:
    """Of an .xlsx sheet: the (row, column) from 0 of formulas with no value, and the hidden lines.

    A program that cannot calculate saves no value, or saves 0 for all and asks for a calculation.
    """
    parts = {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"}
    if not archive or not parts <= {*archive.namelist()}:
        return [], []
    book, links = (archive.read(part) for part in sorted(parts, reverse=True))
    ids = {i for e in _elements(book, "sheet") if e.get("name") == sheet for i in e.attrib.values()}
    targets = [e.get("Target", "") for e in _elements(links, "Relationship") if e.get("Id") in ids]
    paths = {"xl/" + target.lstrip("/").removeprefix("xl/") for target in targets}
    saved, hidden, line = dict[tuple[int, int], str | None](), [], 0
    for path in paths & {*archive.namelist()}:
        for row in _elements(archive.read(path), "row"):
            line = int(row.get("r") or line + 1)
            hidden += [line] * (row.get("hidden") in ("1", "true"))
            for i, cell in enumerate(row):
                if cell.find("{*}f") is not None:
                    value = cell.findtext("{*}v") or ("" if cell.get("t") == "str" else None)
                    saved[line - 1, _column(cell.get("r", ""), i)] = value
    if b"fullCalcOnLoad" in book and {*saved.values()} == {"0"}:
        return list(saved), hidden
    return [place for place, value in saved.items() if value is None], hidden


def _elements(xml: bytes, tag: str) -> Iterator[ElementTree.Element]:
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] == tag:
            yield element
            element.clear()


def _column(reference: str, default: int) -> int:
    """1 for `B7`."""
    letters = reference.rstrip("0123456789")[:3]
    number = sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters)))
    return number - 1 if letters else default

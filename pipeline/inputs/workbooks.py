"""Rows of cells from a workbook."""

import io
import zipfile

from pipeline.errors import suggestion
from pipeline.inputs.cells import Record
from pipeline.inputs.text import MAX_BYTES, FormatError, fold, quote

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def split_workbook(data: bytes, sheet: str | None, notes: list[str]) -> list[Record]:
    """The rows of a sheet of an .xlsx, .xls or .ods file; by default, of the first with values."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(_ZIP):
            parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
            if sum(part.file_size for part in parts) > 8 * MAX_BYTES:
                raise FormatError(f"unpacks to more than the limit of {8 * MAX_BYTES >> 20} MiB.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [name for name in book.sheet_names if sheet is None or fold(name) == fold(sheet)]
        if sheet is not None and not names:
            raise FormatError(f"no sheet {quote(sheet)}. {suggestion(sheet, book.sheet_names)}")
        for name in names:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            records = [r for n, row in enumerate(rows, 1) if (r := Record.of(n, row)).cells]
            if sum(record.values() for record in records[:100]) > 1:
                break
        else:
            return []
    except (CalamineError, zipfile.BadZipFile):
        raise FormatError(
            "not a workbook that can be read. Save a spreadsheet as CSV, and unpack an archive."
        ) from None
    if len(names) > 1:
        notes.append(f"The sheet {quote(name)} was read. Set sheet=NAME for another.")
    margin = min(next(i for i, cell in enumerate(record.cells) if cell) for record in records)
    return [Record(line, cells[margin:]) for line, cells in records]

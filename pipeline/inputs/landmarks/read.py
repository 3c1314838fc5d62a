"""The one way in: decode a file, tell its format, and gather its specimens."""

from collections.abc import Sequence
from pathlib import Path

from pipeline.errors import InputError
from pipeline.inputs.landmarks import morphologika, npy, nts, slicer, table, tps
from pipeline.inputs.landmarks.collection import Landmarks, Specimen, collect, place
from pipeline.inputs.landmarks.fields import FormatError
from pipeline.inputs.text import read_bytes, read_text

MAX_BYTES = 32 * 2**20


def read_landmarks(
    path: str | Path,
    *,
    dim: int | None = None,
    decimal: str | None = None,
    missing: Sequence[float] | None = None,
    scale: bool = True,
    encoding: str = "cp1252",
) -> Landmarks:
    """Read a TPS, NTS, Morphologika, CSV, 3D Slicer or .npy file.

    A flawed specimen does not spoil the file: it is refused when `Landmarks.specimen` asks for it.

    Args:
        path: The file, of at most 32 MiB.
        dim: 2 or 3, for a file that leaves it open.
        decimal: "." or ",", for a table in which `1,234` could be read either way.
        missing: The values that mark a missing point, in place of −1, ±999 and ±9999.
        scale: Whether to apply a TPS file's SCALE, given that every specimen has one.
        encoding: The code page of a file that is not Unicode. It affects only names.
    """
    path = Path(path)
    _check_options(dim, decimal, encoding)
    notes: list[str] = []
    try:
        if path.suffix.lower() == ".npy":
            specimens = npy.parse(read_bytes(path, MAX_BYTES))
            missing = missing or ()
        else:
            text = _decode(path, encoding, notes)
            specimens = _parse(text, path.suffix.lower(), dim, decimal, notes)
        if len(specimens) == 1 and not specimens[0].name:
            specimens[0].name = path.stem.removesuffix(".mrk")
        landmarks = collect(specimens, str(path), notes, missing, scale)
    except FormatError as error:
        raise InputError(f"{place(str(path), error.line)}: {error}") from None
    if dim not in (None, found := landmarks.coords.shape[2]):
        raise InputError(f"{path} holds {found}-D points, but dim is {dim}.")
    return landmarks


def _check_options(dim: int | None, decimal: str | None, encoding: str) -> None:
    if dim not in (None, 2, 3):
        raise InputError(f"dim must be 2 or 3, not {dim!r}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    try:
        b"x".decode(encoding, errors="replace")
    except (LookupError, ValueError):
        raise InputError(f"Unknown encoding {encoding!r}. Try cp1250 or shift_jis.") from None


def _decode(path: Path, encoding: str, notes: list[str]) -> str:
    try:
        return read_text(path, MAX_BYTES)
    except InputError:  # Any cause but the encoding is raised again here.
        text = read_text(path, MAX_BYTES, fallback=encoding)
    notes.append(
        f"The file is not Unicode and was read as {encoding}. Set encoding if names look wrong."
    )
    return text


def _parse(
    text: str, suffix: str, dim: int | None, decimal: str | None, notes: list[str]
) -> list[Specimen]:
    """Go by the content where it shows the format, since any of them may be called `.txt`."""
    text = text.replace("\ufeff", "").rstrip("\x1a")  # marks of joined files; DOS's end of file
    if "\0" in text:
        raise FormatError("not a text file. Save a spreadsheet as CSV, and unpack an archive.")
    if slicer.JSON_SIGNATURE.match(text) or suffix == ".json":
        return slicer.parse_json(text, notes)
    if slicer.FCSV_SIGNATURE.match(text) or suffix == ".fcsv":
        return slicer.parse_fcsv(text, notes)
    if tps.SIGNATURE.search(text):
        return tps.parse(text)
    if morphologika.SIGNATURE.search(text):
        return morphologika.parse(text)
    if nts.recognise(text) or suffix in (".nts", ".dta"):
        return nts.parse(text, dim)
    if suffix == ".tps":
        raise FormatError("no line `LM=` opens a specimen, so this is not a TPS file.")
    return table.parse(text, dim, decimal)

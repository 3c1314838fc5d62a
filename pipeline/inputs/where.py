"""The rows that the key `where` keeps."""

from collections.abc import Mapping, Sequence
from typing import Any

from pipeline.errors import suggestion
from pipeline.inputs.cells import Record
from pipeline.inputs.numbers import exact
from pipeline.inputs.text import FormatError, fold, quote, some

Where = Mapping[str, Any]  # column → the value, or the values, of the rows to keep


def select(
    texts: Sequence[str], name: str, wanted: object, notes: list[str], decimal: str = "."
) -> list[bool]:
    """Which cells of the column `name` hold the wanted value, or one of a list of them.

    A number is compared as a number, and text as text.
    """
    values = (list(wanted) if isinstance(wanted, list | tuple) else [wanted]) or [""]
    known, found = {text: exact(text, decimal) for text in texts}, dict[str, set[str]]()
    alike = set[str]()
    for value in values:
        text = Record.of(0, [value]).cell(0)
        number = exact(text, ".")
        equal = {cell for cell, own in known.items() if number is not None and own == number}
        same = {cell for cell in known if fold(cell) == fold(text)}
        found[text] = same if isinstance(value, str) else same | equal
        alike |= equal
    kept = set[str]().union(*found.values())
    if not kept:
        raise FormatError(
            f"where: no row has {some(list(found))} under {quote(name)}, only {some(list(known))}."
        )
    for text in (text for text, cells in found.items() if not cells):
        notes.append(
            f"where: no row has {quote(text)} under {quote(name)}. "
            + suggestion(text, list(known)[:40])
        )
    if alike - kept:
        notes.append(
            f"where: the rows with {some(sorted(alike - kept))} under {quote(name)} were left out, "
            "since the wanted value is text. Write it without quotes to compare numbers."
        )
    return [text in kept for text in texts]

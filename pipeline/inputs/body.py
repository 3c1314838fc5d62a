"""The rows below a header that are no data: comments, counts, summaries and footnotes."""

import re

from pipeline.inputs import cells, numbers
from pipeline.inputs.cells import Record
from pipeline.inputs.rows import is_comment, usual_width
from pipeline.inputs.text import some

_SUMMARY = re.compile(
    r"((grand|overall|group|column) )?((sub ?)?totals?|sum|summe|gesamt|means?|averages?|avg|median"
    r"|mittelwert|moyenne|centroid|std?\.? ?dev\S*|stabw|standard (deviation|error)|variance)"
    r"( shape| values?| of .*)? ?(\(.*\))?:?"
)
_OR_A_NAME = re.compile(
    r"(s\.?[de]\.?m?|std|var|cv|iqr|n|count|range|(min|max)(imum)?|\d\d?%)[.:]?"
)


def data_rows(records: list[Record], header: Record | None, notes: list[str]) -> list[Record]:
    """The rows without comments, repeats of the header, summaries and footnotes."""
    rows = [r for r in records if not is_comment(r) and not (header and r.cells == header.cells)]
    sizes = [str(len(rows) - 1), str(usual_width(rows))] if len(rows) > 2 else []
    if sizes and sizes[1] != "1" and rows[0].cells in (sizes[:1], sizes):
        if sizes[1] != "2" or len(rows[0].cells) == 1:
            del rows[0]  # a count of the rows, and perhaps of the columns
        elif not header and not any(cell.isdecimal() for row in rows[1:] for cell in row.cells):
            notes.append(
                f"Line {rows[0].line} was read as data, but may count the rows and columns. "
                "Remove it if it does."
            )
    named = bool(rows) and not cells.is_value(rows[0].cells[0])
    while rows and _is_footnote(rows[-1], named):
        rows.pop()
    return _without_summaries(rows, notes)


def _without_summaries(rows: list[Record], notes: list[str]) -> list[Record]:
    """A summary is known by its first cell or, among the last rows, by its first word."""
    labels = {row.line: next(filter(None, row.cells)) for row in rows}
    words = [next((c for c in row.cells if c and not cells.is_value(c)), "") for row in rows[-99:]]
    for row, word in zip(rows[::-1][:8], words[::-1], strict=False):
        labels[row.line] = word if words.count(word) == 1 else labels[row.line]
    sure = {line: text for line, text in labels.items() if _SUMMARY.fullmatch(text.lower())}
    maybe = {line: text for line, text in labels.items() if _OR_A_NAME.fullmatch(text.lower())}
    found = dict(sorted((sure | maybe).items()))
    if not (sure or {"min", "max"} <= {text[:3].lower() for text in maybe.values()}):
        return rows
    if len(rows) - len(found) < 2:
        return rows
    notes.append(
        f"The summary rows {some(list(dict.fromkeys(found.values())))} (line {some(list(found))}) "
        "were left out. Rename them if they are data."
    )
    return [row for row in rows if row.line not in found]


def _is_footnote(record: Record, named: bool) -> bool:
    """Whether a last row is a sentence. Among `named` rows, two words may be a name."""
    first, *rest = record.cells
    words = first.split()
    if record.values() or (words and numbers.is_number(words[0])):
        return False
    return first.endswith(":") or (not rest and (": " in first or len(words) > 1 + named))

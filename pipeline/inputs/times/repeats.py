"""Rows that share a time: replicates, or several series in one table."""

import re
from collections.abc import Sequence

import numpy as np

from pipeline.inputs.names import is_index, may_be_time, plain
from pipeline.inputs.numbers import is_absent
from pipeline.inputs.table import Table
from pipeline.inputs.text import FormatError, quote
from pipeline.inputs.times.meaning import Times

_REPLICATES = re.compile(
    r"\b(rep(l|licate|eat|etition)?|sample|well|tube|assay|note|remark|comment)s?\b"
)


def settle_repeats(
    table: Table,
    times: Times,
    timing: Sequence[int],
    values: Sequence[int],
    replicates: bool | None,
    noisy: bool,
) -> tuple[Table, Times]:
    """Of rows in the order of time. One with no values yields to another at its time."""
    if np.diff(times.numbers).all():
        return table, times
    filled = np.array([not all(is_absent(row.cell(i)) for i in values) for row in table.rows])
    is_first = np.r_[True, np.diff(times.numbers) > 0]
    kept = filled | (is_first & ~np.isin(times.numbers, times.numbers[filled]))
    table, times = table.keeping(kept, "empty at a repeated time"), times.at(np.flatnonzero(kept))
    if len(again := np.flatnonzero(np.diff(times.numbers) == 0) + 1) == len(table.rows) - 1:
        raise FormatError(
            f"every row has the time {quote(times.labels[0])}. Set time=… to another column, or to "
            "a list of columns to join."
        )
    if not len(again) or (replicates and noisy):
        return table, times
    row, first = table.rows[again[0]], table.rows[again[0] - 1]
    fault = f"the time {quote(times.labels[again[0]])} repeats that of {table.place(first)}"
    others = [i for i in range(table.width) if i not in (*timing, *values)]
    parting = next((i for i in others if _parts(table, i, again.tolist())), None)
    if noisy and parting is None and replicates is None:
        table.notes.append(
            f"{table.place(row)}: {fault}. Such rows were read as replicates, and each counts. Set "
            "replicates=true if that is right."
        )
        return table, times
    raise FormatError(
        fault
        + ("" if parting is None else f", and the rows differ under {table.title(parting)}")
        + ". Set where={COLUMN: VALUE} if the table holds several series, or time=[…] if the time "
        "is spread over several columns. "
        + ("Set replicates=true if they measure one state." if noisy else "Replicates need noise."),
        row.line,
    )


def _parts(table: Table, column: int, again: list[int]) -> bool:
    """Whether a column of names, times or whole numbers tells apart the rows that share a time."""
    texts, name = table.texts(column), table.names[column]
    if _REPLICATES.search(plain(name)) or (is_index(name) and len({*texts}) == len(texts)):
        return False
    labels = table.is_text(column) or may_be_time(name) or all(map(str.isdecimal, texts))
    return labels and 2 * sum(texts[i] != texts[i - 1] for i in again) > len(again)

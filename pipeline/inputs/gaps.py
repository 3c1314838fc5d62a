"""Numbers that stand where nothing was measured: codes, and rows that another column marks."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pipeline.inputs.cells import Record
from pipeline.inputs.names import plain
from pipeline.inputs.numbers import is_absent
from pipeline.inputs.table import Array, Table
from pipeline.inputs.text import quote

_USUAL_CODES = (-9999, -999, -999.9, -99.99, -99.9, -99)
_LIKE_A_CODE = re.compile(
    r"-?([6-9]?99+(\.9+)?|9\.9+|888+(\.8+)?|777+|3276[78]|65535|[\d.]+e\+[2-9]\d)|-[19]|-10{3,}"
)
# The name of a column, its cells that mark a row, and the values that this puts in doubt.
_NO_MEASUREMENT = ("mdv|evid", r"[1-4](\.0*)?|10[01]", ".+")  # As NONMEM defines them.
_DOUBTS = (
    ("amt", r".*[1-9].*", r"0(\.0*)?"),
    ("cens(ored)?|blq|bql|bloq", "-?1|true|yes|y", ".+"),
    ("(.* )?(flag|qc|quality|status)", "m|missing|bad|invalid|error|fail(ed)?|reject(ed)?", ".+"),
    ("valid", "0|false|no|n", ".+"),
)


def likely_codes(values: Array) -> list[float]:
    """The usual codes for a missing value, and any like them or repeated far from all others."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    ends = {*distinct[:3].tolist(), *distinct[-3:].tolist()}
    alike = [value for value in ends if _LIKE_A_CODE.fullmatch(f"{value:.15g}")]
    found = {*distinct[np.isin(distinct, _USUAL_CODES)].tolist()}
    rest = distinct[~np.isin(distinct, [*alike, *found])]
    found |= {value for value in alike if len(rest) > 1 and _is_far(value, rest, 2)}
    for value in ends & {*distinct[counts > 1].tolist()}:
        if len(others := rest[rest != value]) > 2 and _is_far(value, others, 10):
            found.add(value)
    return sorted(found)


def without_marked(table: Table, columns: Sequence[int], chosen_by: Collection[str]) -> Table:
    """With no values in the rows that `MDV` or `EVID` marks. Other marks get a note.

    A column that is read, or by which the rows were chosen, marks nothing.
    """
    spared = {*columns, *map(table.column, chosen_by)}
    for rule in (_NO_MEASUREMENT, *_DOUBTS):
        for at, name in enumerate(table.names):
            if at in spared or not re.fullmatch(rule[0], plain(name)):
                continue
            own = [i for i in columns if plain(table.names[i]) == "dv"] or columns
            marked = {
                row.line: row
                for row in table.rows
                if _has(row, [at], rule[1]) and _has(row, own, rule[2])
            }
            if not marked:
                continue
            first, is_sure = next(iter(marked.values())), rule is _NO_MEASUREMENT
            table.notes.append(
                f"{table.place(first)}: {quote(first.cell(at))} under {quote(name)} marks a row as "
                f"no measurement. The values of such rows, {len(marked):,} in all, "
                f"{'count as missing' if is_sure else 'were read like the others'}. Set "
                f"where={{{name}: […]}} to choose the rows."
            )
            if is_sure:
                rows = [_blanked(row, own) if row.line in marked else row for row in table.rows]
                table = replace(table, rows=rows)
    return table


def _is_far(value: float, others: Array, ranges: float) -> bool:
    return max(others[0] - value, value - others[-1]) > ranges * (others[-1] - others[0])


def _has(row: Record, columns: Sequence[int], pattern: str) -> bool:
    cells = (row.cell(column).lower() for column in columns)
    return any(re.fullmatch(pattern, c) and (c == "missing" or not is_absent(c)) for c in cells)


def _blanked(row: Record, columns: Sequence[int]) -> Record:
    return Record(row.line, ["" if i in columns else cell for i, cell in enumerate(row.cells)])

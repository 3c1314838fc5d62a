"""What was measured at the tips of a tree: rows of traits, or specimens, matched by name."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Literal, Unpack

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.inputs.gaps import without_marked
from pipeline.inputs.header import naming
from pipeline.inputs.landmarks import Landmarks
from pipeline.inputs.measured import (
    Measuring,
    columns_of_numbers,
    measured,
    ranges,
    reading_of,
    without_codes,
)
from pipeline.inputs.names import Column, find_column, is_index, is_label
from pipeline.inputs.rows import is_counter
from pipeline.inputs.table import Array, Table, read_table
from pipeline.inputs.text import FormatError, blame, fold, place, quote, some
from pipeline.inputs.trees import Tree
from pipeline.inputs.where import Where, select

Unmatched = Literal["refuse", "ignore"]


@dataclass(frozen=True, eq=False)
class Tips:
    """One row for each specimen, in the file's order. A tip may have several rows, or none.

    Attributes:
        nodes: (rows,), the tip of each row.
        values: (rows, columns) for traits, (rows, points, dim) for shapes; NaN where missing.
        places: Each row's place for a message, such as `sizes.csv, line 12`.
        notes: What the readers did that the user may not expect.
        columns: The names of the traits.
        summary: How a table of traits was read, in words.
    """

    nodes: NDArray[np.intp]
    values: Array
    places: tuple[str, ...]
    notes: tuple[str, ...]
    columns: tuple[str, ...] = ()
    summary: dict[str, str] = field(default_factory=dict)


def read_traits(
    tree: Tree,
    source: object,
    columns: Sequence[Column] | None = None,
    *,
    species: Column | None = None,
    unmatched: Unmatched = "refuse",
    **keys: Unpack[Measuring],
) -> Tips:
    """Read traits from a file, a data frame or a mapping of columns.

    Args:
        columns: The traits; by default all the columns of numbers.
        species: The column of names; by default the one that matches most tips.
        unmatched: `ignore` leaves out rows that name no tip, and lets tips go without data.
    """
    is_header = naming(*columns, labelled=True) if columns else naming(species)
    table = read_table(source, is_header, **reading_of(keys))
    with table.blame():
        table.require_fit()
        table = table.where(keys.get("where"))
        traits = list(map(table.column, columns or ()))
        others = [i for i in range(table.width) if i not in traits]
        at = _names_column(tree, table, others) if species is None else table.column(species)
        nodes = _match(
            tree, table.texts(at), list(map(table.place, table.rows)), unmatched, table.notes
        )
        table = without_codes(table, keys, [at])
        traits = traits or columns_of_numbers(table, (i for i in others if i != at))
        if not traits:
            raise FormatError(
                " ".join(["there is no column of numbers beside the names.", *table.notes])
            )
        table = table.keeping(nodes >= 0, "that name no tip")
        values = measured(without_marked(table, traits, keys.get("where") or {}), traits, keys)
        names = tuple(table.names[i] for i in traits)
    places = tuple(map(table.place, table.rows))
    summary = {"names from": table.title(at), "rows": table.account()} | ranges(names, values)
    return Tips(nodes[nodes >= 0], values, places, tuple(table.notes), names, summary)


def match_shapes(
    tree: Tree,
    landmarks: Landmarks,
    species: str | Sequence[str] | None = None,
    where: Where | None = None,
    unmatched: Unmatched = "refuse",
) -> Tips:
    """The specimens of a landmark file, each with its tip.

    Args:
        species: The column of names, as for traits; or a list with the tip of each specimen.
        where: The values, in a table's other columns, of the specimens to keep.
    """
    path, records, notes = landmarks.source, landmarks.records, list[str]()
    known = list(records[0].facts)
    facts = {i: [record.facts[name] for record in records] for i, name in enumerate(known)}
    with blame(path):
        rows = np.arange(len(records))
        for name, wanted in (where or {}).items():
            texts = facts[find_column(known, name)]
            rows = rows[select([texts[row] for row in rows], name, wanted, notes)]
        if species is None:
            images = [(record.aliases or [""])[-1] for record in records]
            candidates = [list(landmarks.names), images, *facts.values()]
        else:
            named = isinstance(species, str)
            candidates = [facts[find_column(known, str(species))] if named else list(species)]
    if len(candidates[0]) != len(records):
        raise InputError(
            f"species lists {len(candidates[0])} tips, but {path} has {len(records)} specimens."
        )
    places = [place(path, records[row].line) for row in rows.tolist()]
    candidates = [[texts[row] for row in rows] for texts in candidates]
    names = max(candidates, key=lambda texts: _count(_tips(tree, texts)))
    nodes = _match(tree, names, places, unmatched, notes)
    rows, kept = rows[nodes >= 0], np.flatnonzero(nodes >= 0)
    for row in rows[np.isnan(landmarks.coords[rows]).all(axis=(1, 2))].tolist():
        raise InputError(landmarks.problems[row].removesuffix(" or choose another specimen.") + ".")
    if lacking := [landmarks.problems[row] for row in rows.tolist() if row in landmarks.problems]:
        first = lacking[0].partition(". Mend")[0]
        notes.append(
            f"{first}. Missing points, in {len(lacking)} specimens, count as not observed."
        )
    return Tips(nodes[kept], landmarks.coords[rows], tuple(places[i] for i in kept), tuple(notes))


def _names_column(tree: Tree, table: Table, columns: list[int]) -> int:
    """The column that names most tips. The numbers of the rows yield to any that names half."""
    if not columns:
        raise FormatError("no column is left for the names of the tips.", table.rows[0].line)
    found = {i: _tips(tree, table.texts(i)) for i in columns}
    most = max(map(_count, found.values()))
    rivals = [i for i in columns if _count(found[i]) == most]
    if is_index(table.names[rivals[0]]) and is_counter(table.texts(rivals[0])):
        labels = [i for i in columns if is_label(table.names[i]) and 2 * _count(found[i]) >= most]
        rivals = [*(i for i in [*labels, *rivals] if i != rivals[0]), rivals[0]]
    best = rivals[0]
    for other in [i for i in rivals if not np.array_equal(found[i], found[best])][:1]:
        table.notes.append(
            f"Both {table.title(best)} and {table.title(other)} name tips, and the first was "
            "taken. Set species=COLUMN to choose."
        )
    return best


def _count(nodes: NDArray[np.intp]) -> int:
    return len({*nodes.tolist()} - {-1})


def _tips(tree: Tree, names: Sequence[str]) -> NDArray[np.intp]:
    """The tip that each name means, or −1."""
    exact = {tree.names[tip]: tip for tip in tree.tips.tolist()}
    loose = defaultdict(list)
    for name, tip in exact.items():
        loose[_loose(name)].append(tip)

    def find(name: str) -> int:
        """`Anolis ahli` is `Anolis_ahli`, and so is its specimen `Anolis_ahli_2`."""
        tips = loose.get(_loose(name)) or loose.get(re.sub(r" \w{0,3}\d+$", "", _loose(name)), [])
        return exact.get(name, tips[0] if len(tips) == 1 else -1)

    found = {name: tip for name in {*names} if (tip := find(name)) >= 0}
    taken = {tip for name, tip in found.items() if _signs(name) == _signs(tree.names[tip])}
    for name, tip in list(found.items()):  # `K12-` is not `K12+`, nor is `K12` if both have rows.
        own, theirs = _signs(name), _signs(tree.names[tip])
        if own != theirs and (tip in taken or (own and theirs)):
            del found[name]
    return np.array([found.get(name, -1) for name in names], np.intp)


def _match(
    tree: Tree, names: Sequence[str], places: Sequence[str], unmatched: Unmatched, notes: list[str]
) -> NDArray[np.intp]:
    """The tip of each row, or −1. What does not match is refused or noted."""
    exact, nodes = {tree.names[tip]: tip for tip in tree.tips.tolist()}, _tips(tree, names)
    garbled = "".join(f" {note}" for note in (*tree.notes, *notes) if "encoding=" in note)
    seen = {*nodes.tolist()}
    strays, bare = np.flatnonzero(nodes < 0), [n for n, tip in exact.items() if tip not in seen]
    if len(strays) == len(nodes):
        raise InputError(
            f"{places[0]}: no name matches a tip of {tree.source}, such as {some(bare, 3)}. Tips "
            "are matched by name, never by order. Set species=COLUMN. For a landmark file, set "
            "species=[…] to list each specimen's tip, or shapes.rows=coordinates if each is a "
            "column." + garbled
        )
    pairs = [(name, tree.names[i]) for name, i in zip(names, nodes, strict=True) if i >= 0]
    if numbered := [name for name, tip in pairs if _loose(name) != _loose(tip)]:
        notes.append(f"{some(numbered, 3)} were taken for numbered specimens of their tips.")
    for name, tip in [pair for pair in pairs if _signs(pair[0]) != _signs(pair[1])][:1]:
        notes.append(f"{quote(name)} was taken for the tip {quote(tip)}. Rename it if it is not.")
    faults = []
    if len(strays):
        lost = list(dict.fromkeys(names[i] for i in strays.tolist()))
        near = get_close_matches(lost[0], bare or exact, n=1)
        hint = f" Did you mean {quote(near[0])}?" if near else ""
        hint += " Write the name in every row of a tip." * ("" in lost)
        faults.append(f"{places[strays[0]]}: {tree.source} has no tip named {some(lost)}.{hint}")
    if bare:
        faults.append(f"These tips of {tree.source} have no data: {some(bare)}.")
    if faults and unmatched != "ignore":
        mend = "Mend the names, or set unmatched=ignore to go on."
        raise InputError(" ".join([*faults, mend]) + garbled)
    notes += faults
    return nodes


def _loose(name: str) -> str:
    """R turns the spaces of a name into points, and Newick into underscores."""
    return " ".join(re.findall(r"\w+", fold(name)))


def _signs(name: str) -> list[str]:
    """The marks that tell strains apart. A hyphen between words is none."""
    return re.findall(r"[+*±′]|-(?!\w)|(?<!\w)-", fold(name).replace("−", "-"))

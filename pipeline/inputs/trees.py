"""Phylogenies in Newick and NEXUS.

DendroPy cuts the text into tokens. Its parser recurses, and fails on a ladder of a thousand tips,
so the tokens are joined here, in a loop.
"""

import io
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pipeline.errors import InputError, suggestion
from pipeline.inputs.table import Array
from pipeline.inputs.text import FormatError, blame, decode, fold, quote, read_bytes

_SUPPORT = re.compile(r"[-+\d.eE/%]*|NA", re.IGNORECASE)
_PART = r"[^{},:]+,\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*"
_SIMMAP = re.compile(rf":\s*\{{({_PART}(?::{_PART})*)\}}")  # `:{wet,0.4:dry,0.6}`
_ROUNDING = 1e-8  # A branch may be negative by this share of the longest.


@dataclass(frozen=True, eq=False)
class Tree:
    """A rooted tree. Nodes are in the text's order: the root is 0, and a parent precedes its child.

    Attributes:
        parents: (nodes,), −1 for the root. A node may have any number of children.
        lengths: (nodes,), the branch above each node, which may be 0. The root's is left out: 0.
        names: One a node, all different. An inner node with no name of its own is `node12`.
        notes: What the reader did that the user may not expect.
    """

    parents: NDArray[np.intp]
    lengths: Array
    names: tuple[str, ...]
    notes: tuple[str, ...] = ()
    source: str = "the tree"

    @cached_property
    def tips(self) -> NDArray[np.intp]:
        """The nodes without children."""
        return np.setdiff1d(np.arange(len(self.parents)), self.parents)

    @cached_property
    def depths(self) -> Array:
        """(nodes,), the time from the root."""
        depths = self.lengths.tolist()
        for node, parent in enumerate(self.parents[1:].tolist(), 1):
            depths[node] += depths[parent]
        return np.array(depths)

    @cached_property
    def spans(self) -> NDArray[np.intp]:
        """(3, nodes): the number of tips in each node's clade, its first tip and its last."""
        last = list(range(len(self.parents)))
        for node in range(len(last) - 1, 0, -1):
            last[self.parents[node]] = max(last[self.parents[node]], last[node])
        low, high = np.searchsorted(self.tips, [range(len(last)), last])
        return np.stack([high - low + 1, self.tips[low], last])

    @cached_property
    def heights(self) -> Array:
        """(nodes,), where a picture puts each: the tips at 0, 1, 2…, and a parent amid its own."""
        heights = np.searchsorted(self.tips, self.spans[1]).astype(float).tolist()
        ends = dict[int, float]()
        for node in range(len(heights) - 1, -1, -1):  # A first child comes next after its parent.
            if node in ends:
                heights[node] = (heights[node + 1] + ends[node]) / 2
            ends.setdefault(int(self.parents[node]), heights[node])
        return np.array(heights)

    def ancestor(self, *names: str) -> int:
        """The most recent common ancestor of the named nodes."""
        known = {fold(name): node for node, name in enumerate(self.names)}
        if not names:
            raise InputError("Name at least one node.")
        for name in names:
            if fold(name) not in known:
                raise InputError(f"{self.source} has no {quote(name)}. {suggestion(name, known)}")
        nodes = {known[fold(name)] for name in names}
        while len(nodes) > 1:
            nodes.remove(last := max(nodes))
            nodes.add(int(self.parents[last]))
        return nodes.pop()


class _Token(NamedTuple):
    text: str
    line: int
    mark: str  # the text if it is punctuation, else empty


def read_tree(source: str | Path, *, index: int | None = None, encoding: str = "cp1252") -> Tree:
    """Read a Newick or NEXUS file, or Newick text. `index`, from 0, chooses among several trees."""
    notes: list[str] = []
    is_text = isinstance(source, str) and bool(re.fullmatch(r"(?s)\s*[(#\[].*;\s*", source))
    name = "the tree" if is_text else str(source)
    with blame(name):
        text = str(source) if is_text else decode(read_bytes(Path(source)), encoding, notes)
        found = list(
            islice(
                _trees(_SIMMAP.sub(_summed, text)), index or 0, 2 if index is None else index + 1
            )
        )
        if not found:
            which = f" of index {index}, counted from 0," if index else ""
            raise FormatError(f"no tree{which} was found. The formats are Newick and NEXUS.")
        if len(found) > 1:
            raise FormatError(
                "a second tree begins here. Set index=0 for the first, index=1 for the second…",
                found[1][0][0].line,
            )
        parents, lengths, names = _join(*found[0])
    if re.search(r"(?im)\[&U\]|^\s*utree\b", text):
        notes.append(
            "The tree is marked as unrooted, but its outermost node is used as the root. Root it "
            "first, or remove the mark if that node is the root."
        )
    elif parents.count(0) == 3 and "[&R]" not in text.upper():
        notes.append("The root has three children, as in an unrooted tree. It is used as the root.")
    return Tree(np.array(parents), np.array(lengths), names, tuple(notes), name)


def newick(tree: Tree, values: Mapping[str, ArrayLike] | None = None) -> str:
    """The tree as text, with every node named.

    `values` has a number or a row of them for each node. They are written as BEAST writes them,
    `[&size=4.1,size_range={3.9,4.3}]`, which is what FigTree, treeio and DendroPy read.
    """
    labels = [_label(name) for name in tree.names]
    columns = {re.sub(r"\W", "_", k): np.asarray(v, float) for k, v in (values or {}).items()}
    parents, tips = [*tree.parents.tolist(), -1], set(tree.tips.tolist())
    parts = []
    for node in range(len(labels)):
        if node not in tips:
            parts.append("(")
            continue
        last = node
        while last != parents[node + 1]:  # Close the tip, and each clade that ends with it.
            facts = ",".join(
                f"{k}={_value(v[last])}" for k, v in columns.items() if np.isfinite(v[last]).all()
            )
            # Without a length, Biopython takes an annotated root's name for one.
            length = f":{float(tree.lengths[last])!r}" if last or columns else ""
            parts.append(")" * (last != node) + labels[last] + f"[&{facts}]" * bool(facts) + length)
            last = parents[last]
        parts.append("," if last >= 0 else ";")
    return "".join(parts) + "\n"


def nexus(tree: Tree, values: Mapping[str, ArrayLike]) -> str:
    taxa = "".join(f"\t\t{_label(tree.names[tip])}\n" for tip in tree.tips)
    return (
        f"#NEXUS\nBegin taxa;\n\tDimensions ntax={len(tree.tips)};\n"
        f"\tTaxlabels\n{taxa}\t\t;\nEnd;\n"
        f"Begin trees;\n\ttree TREE1 = [&R] {newick(tree, values)}End;\n"
    )


def _label(name: str) -> str:
    name = "".join(char if char.isprintable() else " " for char in name)
    return name if re.fullmatch(r"[\w.]+", name) else "'" + name.replace("'", "''") + "'"


def _value(value: Array) -> str:
    numbers = ",".join(f"{number:.10g}" for number in value.ravel().tolist())
    return f"{{{numbers}}}" if value.ndim else numbers


def _summed(branch: re.Match[str]) -> str:
    """The length of a branch that SIMMAP gives as the time in each state."""
    length = math.fsum(float(part.partition(",")[2]) for part in branch[1].split(":"))
    return f":{length!r}" + "\n" * branch[0].count("\n")


def _statements(text: str) -> Iterator[list[_Token]]:
    """The tokens between semicolons, without comments."""
    from dendropy.dataio.nexusprocessing import NexusTokenizer

    tokenizer = NexusTokenizer(io.StringIO(text), preserve_unquoted_underscores=True)
    tokenizer.captured_delimiters, tokenizer.quote_chars = set("(),:;="), set("'\"")
    tokenizer.capture_comments = False

    def tokens() -> Iterator[_Token]:
        for word in tokenizer:
            is_mark = word in tokenizer.captured_delimiters and not tokenizer.is_token_quoted
            yield _Token(word, tokenizer.token_line_num, word * is_mark)

    stream = tokens()
    try:
        for first in stream:
            if first.mark != ";":
                yield [first, *takewhile(lambda token: token.mark != ";", stream)]
    except tokenizer.UnterminatedQuoteError:
        raise FormatError("a quotation mark is not closed.", tokenizer.token_line_num) from None
    except RecursionError:
        raise FormatError("too many comments in a row.", tokenizer.token_line_num) from None


def _trees(text: str) -> Iterator[tuple[list[_Token], dict[str, str]]]:
    """The tokens of each tree, with the names that its labels stand for."""
    is_nexus = re.match(r"\s*#nexus", text, re.IGNORECASE)
    names: dict[str, str] = {}
    for tokens in _statements(text):
        command, marks = tokens[0].text.lower(), [token.mark for token in tokens]
        words = [token.text for token in tokens[1:] if not token.mark]
        if is_nexus and command == "taxlabels":  # A tip may be its number in this list.
            names = {str(i): name for i, name in enumerate(words, 1) if str(i) not in words}
        elif is_nexus and command == "translate":
            entries = " ".join("\0" if t.mark else t.text for t in tokens[1:]).split("\0")
            names = {key: name for key, _, name in (e.strip().partition(" ") for e in entries)}
        elif "(" in marks and (not is_nexus or command in ("tree", "utree")):
            yield tokens[marks.index("(") :], names


def _join(
    tokens: list[_Token], translation: dict[str, str]
) -> tuple[list[int], list[float], tuple[str, ...]]:
    """The parent, branch length and name of each node."""
    parents, lines = [-1], [tokens[0].line]
    labels: dict[int, list[str]] = {}
    written: dict[int, list[str]] = {}
    node, filling, previous = 0, labels, ","
    for text, line, mark in tokens:
        if mark in ("(", ",", ")"):
            if (mark == "(" and previous not in ("(", ",")) or (mark != "(" and node == 0):
                hint = "Is a comma, a bracket or the `;` after a tree missing?"
                raise FormatError(
                    f"a `{mark}` is out of place. {hint} Quote a name that has one.", line
                )
            node, filling = node if mark == "(" else parents[node], labels
            if mark != ")":
                parents.append(node)
                lines.append(line)
                node = len(parents) - 1
        elif mark == ":" and filling is labels:
            filling = written
        else:
            filling.setdefault(node, []).append(text)
            lines[node] = line
        previous = mark
    if node:
        raise FormatError("a `(` is not closed. Is the file cut short?", tokens[-1].line)

    inner = set(parents)
    given = [" ".join(labels.get(node, ())) for node in range(len(parents))]
    names = _names(
        [n if i in inner else translation.get(n, n) for i, n in enumerate(given)], inner, lines
    )
    if not written.keys() - {0}:
        raise FormatError("the tree has no branch lengths, so it gives no times. Date it first.")
    lengths = [0.0]
    for node in range(1, len(parents)):
        text = " ".join(written.get(node, ()))
        try:
            lengths.append(float(text.replace("−", "-")))
        except ValueError:
            lengths.append(math.nan)
    least = -_ROUNDING * max(filter(math.isfinite, lengths))
    for node, length in enumerate(lengths):
        if not least <= length < math.inf:
            text = " ".join(written.get(node, ()))
            tip = next(i for i in range(node, len(parents)) if i not in inner)
            above = f"{'the clade that begins with ' * (tip != node)}{quote(names[tip])}"
            fault = f"the length {quote(text)}" if text else "no length"
            fault = fault.replace("the", "the negative", length < 0)
            raise FormatError(
                f"the branch above {above} has {fault}. It needs a number, 0 or more.", lines[node]
            )
    return parents, [max(length, 0.0) for length in lengths], names


def _names(labels: list[str], inner: set[int], lines: Sequence[int]) -> tuple[str, ...]:
    """Tips keep their labels. So does an inner node, unless its label repeats or is a support."""
    tips: set[str] = set()
    for node, label in enumerate(labels):
        if node not in inner:
            if not label or label in tips:
                fault = f"two tips are called {quote(label)}" if label else "a tip has no name"
                raise FormatError(f"{fault}. Tips are matched with data by name.", lines[node])
            tips.add(label)
    uses, names = Counter(labels), list(labels)
    for node in inner - {-1}:
        if uses[labels[node]] > 1 or _SUPPORT.fullmatch(labels[node]):
            names[node] = f"node{node}"
            while names[node] in uses:
                names[node] += "_"
    return tuple(names)

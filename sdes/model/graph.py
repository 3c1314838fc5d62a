"""Nodes and the intervals that join them, in the order in which they are walked.

A walk is one `scan` over the nodes, so compiling does not grow with the data. It goes depth first
and keeps the states that it still needs on a stack. The largest subtree comes last and takes over
its parent's place, so the stack is one deep for a series and at most log₂ n deep for any tree.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from sdes.model.observations import Row
from sdes.numerics.arrays import Vector, take

SLIGHT = 1e-9  # A share of an interval that counts as no time.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Graph:
    """A row for each node and the interval that ends at it. The root's, the first, is empty.

    A series is a chain, and a phylogeny a tree. Inside a walk, it is the one row that is visited.
    """

    parent: Any  # Its row. The root is its own.
    origin: Any  # The caller's index of the node that this interval leads to.
    begin: Any
    end: Any
    goal: Any  # The time of that node: later than `end`, if a long interval was cut here.
    whole: Any  # Whether this is that node itself.
    source: Any  # The parent's place on the stack.
    target: Any  # The node's own.
    values: Any  # (columns, axes)
    seen: Any  # (columns,)
    informed: Any  # Whether anything is seen at the node or beyond it. If not, it is a forecast.
    depth: int = field(metadata={"static": True})

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def row(self) -> Row:
        """What is seen at the node."""
        return Row(self.values, self.seen)

    @property
    def rows(self) -> NDArray[np.intp]:
        """The row of each of the caller's nodes."""
        whole = np.flatnonzero(self.whole)
        return whole[np.argsort(np.asarray(self.origin)[whole])]

    @property
    def usual(self) -> float:
        """The mean length of the intervals that take any time."""
        return float(np.mean((self.end - self.begin)[self.end > self.begin]))

    def cut(self, times: Vector) -> "Graph":
        """With a node that is not seen wherever an interval passes one of these rising times."""
        slack = SLIGHT * (self.end - self.begin)
        first, last = np.searchsorted(times, [self.begin + slack, self.end - slack])
        extra = np.maximum(last - first, 0)
        old, ends = np.repeat(np.arange(len(self)), extra + 1), np.cumsum(extra + 1) - 1
        own, new = take(self, old), np.arange(len(old))
        left = ends[old] - new
        is_first, is_last, places = left == extra[old], left == 0, np.r_[times, 0]
        return replace(
            own,
            parent=np.where(is_first, ends[own.parent], new - 1),
            begin=np.where(is_first, own.begin, places[last[old] - left - 1]),
            end=np.where(is_last, own.end, places[last[old] - left]),
            whole=own.whole & is_last,
            source=np.where(is_first, own.source, own.target),
            seen=own.seen & is_last[:, None],
        )

    def last_steps(self, times: Array) -> Array:
        """The length of each interval's last step, or a usual one if the interval is empty."""
        dt = times[:, -1] - times[:, -2]
        return jnp.where(self.end > self.begin, dt, jnp.mean(dt))

    def times(self, steps: int, stride: Array | int) -> Array:
        """(nodes, steps + 1). On a coarser grid only every `stride`-th step takes any time."""
        shares = jnp.arange(steps + 1) // stride * stride / steps
        return self.begin[..., None] + jnp.tensordot(self.end - self.begin, shares, 0)


def join(parents: ArrayLike, times: ArrayLike, values: ArrayLike) -> Graph:
    """The graph from each node's parent, time and values (columns, axes), NaN if not seen.

    The root is the first, and every parent comes before its children. An interval much longer than
    the mean is cut into pieces, so that all are stepped about as finely.
    """
    parents, times = np.asarray(parents).tolist(), np.asarray(times, float)
    values = np.asarray(values, float)
    sizes, children = [1] * len(parents), [list[int]() for _ in parents]
    for node in range(len(parents) - 1, 0, -1):
        sizes[parents[node]] += sizes[node]
        children[parents[node]].append(node)
    lengths = times - times[[0, *parents[1:]]]
    usual = lengths[lengths > 0].mean() if lengths.any() else 1.0
    pieces = np.maximum(np.round(lengths / usual), 1).astype(int).tolist()

    rows: list[tuple[Any, ...]] = []
    waiting = [(0, 0, 0, 0)]
    while waiting:
        node, above, source, target = waiting.pop()
        begin, goal = rows[above][3] if rows else times[0], times[node]
        for left in reversed(range(pieces[node])):
            end = goal - lengths[node] * left / pieces[node]
            rows.append((above, node, begin, end, goal, left == 0, source, target))
            above, begin, source = len(rows) - 1, end, target
        for rank, child in enumerate(sorted(children[node], key=lambda c: -sizes[c])):
            waiting.append((child, above, target, target + (rank > 0)))

    columns: list[Any] = [np.array(column) for column in zip(*rows, strict=True)]
    origin, whole, slots = columns[1], columns[5], columns[7]
    known = np.isfinite(values).all(axis=2)
    # What is missing gets a value that its column could have, so that any density is finite there.
    usable = values[known.argmax(axis=0), np.arange(values.shape[1])]
    filled = np.where(known[..., None], values, np.nan_to_num(usable)[None])
    seen = known[origin] & whole[:, None]
    informed = seen.any(axis=1)
    for row in range(len(rows) - 1, 0, -1):
        informed[rows[row][0]] |= informed[row]
    return Graph(*columns, filled[origin], seen, informed, int(slots.max()) + 1)  # type: ignore[call-arg]


def descend(
    graph: Graph, visit: Callable[[Any, Graph, Any], tuple[Any, Any]], root: Any, rows: Any
) -> Any:
    """Hands a state from each parent to its children.

    `visit(state, node, row)` returns the node's state and an output. The outputs are stacked.
    """

    def step(stack: Any, inputs: tuple[Graph, Any]) -> tuple[Any, Any]:
        node, row = inputs
        state, output = visit(take(stack, node.source), node, row)
        return jax.tree.map(lambda a, b: a.at[node.target].set(b), stack, state), output

    stack = jax.tree.map(lambda a: jnp.broadcast_to(a, (graph.depth, *a.shape)), root)
    return jax.lax.scan(step, stack, (graph, rows))[1]


def ascend(
    graph: Graph, visit: Callable[[Any, Graph, Any], tuple[Any, Any]], zero: Any, rows: Any
) -> Any:
    """Hands each parent the sum of its children's terms.

    `visit(sum, node, row)` returns the node's term and an output. The outputs are stacked.
    """

    def step(stack: Any, inputs: tuple[Graph, Any]) -> tuple[Any, Any]:
        node, row = inputs
        term, output = visit(take(stack, node.target), node, row)
        stack = jax.tree.map(lambda a: a.at[node.target].set(0), stack)
        return jax.tree.map(lambda a, b: a.at[node.source].add(b), stack, term), output

    stack = jax.tree.map(lambda a: jnp.broadcast_to(a, (graph.depth, *a.shape)), zero)
    return jax.lax.scan(step, stack, (graph, rows), reverse=True)[1]

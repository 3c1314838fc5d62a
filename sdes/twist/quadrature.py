"""For a state of one number: what the Gaussian messages miss, tabulated about the auxiliary path.

Going back, the remainder log h − log ĥ is summed by Gauss–Hermite quadrature over the twisted step.
That also gives a better mean and spread for the step. The weights are those of the steps that are
taken, so a table's errors bias nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.graph import Graph, ascend
from sdes.model.model import Model
from sdes.numerics.arrays import take
from sdes.twist.backward import Filtered
from sdes.twist.protocol import Twist

POINTS, STRETCH = 33, 2.4  # The points reach 11 SDs, and are 0.3 apart in the middle.
VARIANCES = 0.5, 2.0  # The range of a step's variance, over the twist's. Seven nodes see no more.
REMAINDERS = -30, 80  # Their range about the middle. It cuts the cliffs at a domain's edge.
_PLACES = 2 * np.sinh(np.linspace(-STRETCH, STRETCH, POINTS))
_ZS, _SHARES = np.polynomial.hermite_e.hermegauss(7)
_STILL: Any = np.zeros((POINTS, 2))  # Moves that change no step.
_LOWEST = -1e300  # Stands for the log weight of a lost path.

Step = Callable[[Array, Array], tuple[Array, Array]]  # (xs, zs) → new states and log weights


class Table(NamedTuple):
    """A function of the state, at points that crowd about `centre`."""

    centre: Array
    sd: Array
    values: Array  # (POINTS, ...)

    def states(self) -> Array:
        return (self.centre + self.sd * _PLACES)[:, None]

    def read(self, xs: Array, limited: bool = False) -> Array:
        """Cubic interpolation. It is linear in the values, so tables on one axis can be added.

        If `limited`, it stays between the two nearest values. An overshoot beside a cliff would
        otherwise grow with every step that reads the table.
        """

        def one(x: Array) -> Array:
            place = jnp.arcsinh((x[0] - self.centre) / (2 * self.sd)) / STRETCH
            place = (jnp.clip(place, -1, 1) + 1) * (POINTS - 1) / 2
            first = jnp.clip(place.astype(int) - 1, 0, POINTS - 4)
            a, b, c, d = (place - first - i for i in range(4))
            shares = -b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6
            value = sum((s * self.values[first + i] for i, s in enumerate(shares)), jnp.zeros(()))
            below = jnp.minimum(place.astype(int), POINTS - 2)
            near = self.values[below], self.values[below + 1]
            return jnp.clip(value, jnp.minimum(*near), jnp.maximum(*near)) if limited else value

        return jax.vmap(one)(xs)


class Tables(NamedTuple):
    """A row for each interval."""

    moves: Table  # (L,): the shift and the log scale of each step's normal
    later: Table  # The remainder at the node, from its children.
    earlier: Table  # That at its parent, from the node and all beyond it.


class QuadratureTwist(Twist):
    """Another twist, whose normal z becomes shift(x) + scale(x) z."""

    def __init__(self, base: Twist, tables: Tables) -> None:
        self.interval = base.interval
        self.proposes_last = base.proposes_last
        self._base = base
        self._tables = tables

    def move(self, k: Array, x: Array, z: Array) -> tuple[Array, Array]:
        return take(self.moves(k, x[None], z[None]), 0)

    def moves(self, k: Array, xs: Array, zs: Array) -> tuple[Array, Array]:
        return self._corrected(partial(self._base.moves, k), k, xs, zs)

    def landings(self, key: Array, xs: Array, zs: Array) -> tuple[Array, Array]:
        land = partial(self._base.landings, key)
        ends, log_weights = (
            land(xs, zs) if self.proposes_last else self._corrected(land, -1, xs, zs)
        )
        return ends, log_weights + self._tables.later.read(jnp.nan_to_num(ends))

    def _corrected(self, step: Step, k: Any, xs: Array, zs: Array) -> tuple[Array, Array]:
        shift, log_scale = take(self._tables.moves, k).read(xs).T
        ws = shift + jnp.exp(log_scale) * zs[:, 0]
        new, log_weights = step(xs, ws[:, None])
        return new, log_weights + (zs[:, 0] ** 2 - ws**2) / 2 + log_scale


def tabulate(model: Model, graph: Graph, filtered: Filtered, points: Array) -> Tables:
    """`points` (nodes, L + 1, n, 1, 1) are those at which the SDE was linearised."""
    centres, steps = filtered.auxiliary.path[..., 0, 0], filtered.times.shape[1] - 1
    least = filtered.auxiliary.factor[..., 0, 0] ** 2 * (graph.end - graph.begin)[:, None] / steps
    sds = jnp.sqrt(jnp.max((points[..., 0, 0] - centres[..., None]) ** 2, axis=2) + least + 1e-100)
    axes = [a.at[1:, 0].set(a[graph.parent[1:], -1]) for a in (centres, sds)]

    def visit(children: Array, node: Graph, rows: tuple[Filtered, Any]) -> tuple[Array, Tables]:
        row, (centres, sds) = rows
        twist, path = row.twist(model, node), row.auxiliary.path[:, 0]
        first = row.earlier.message()
        messages = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, row.messages)

        def states(k: Any) -> Array:
            return Table(centres[k], sds[k], children).states()

        def log_h(k: Any, xs: Array) -> Array:
            return jax.vmap(take(messages, k).log)((xs - path[k][None])[..., None])

        def summed(k: Any, step: Step, later: Table) -> tuple[Array, Array]:
            new, logs = step(jnp.repeat(states(k), len(_ZS), 0), jnp.tile(_ZS, POINTS)[:, None])
            logs = jnp.reshape(logs + later.read(new, limited=True), (POINTS, -1))
            logs = jnp.fmax(logs + np.log(_SHARES)[None], _LOWEST)
            shares = jax.nn.softmax(logs)
            shift = shares @ _ZS
            log_scale = jnp.log(jnp.clip(shares @ _ZS**2 - shift**2, *VARIANCES)) / 2
            remainders = jax.nn.logsumexp(logs, axis=1) - log_h(k, states(k))
            return remainders, jnp.stack([shift, log_scale], axis=1)

        def tables(k: Any, remainders: Array, moves: Array = _STILL) -> tuple[Table, Table]:
            remainders, moves = (a * node.informed for a in (_levelled(remainders), moves))
            table = Table(centres[k], sds[k], remainders)
            return table, table._replace(values=moves.astype(jnp.float32))

        def back(later: Table, k: Array) -> tuple[Table, Table]:
            def step(xs: Array, zs: Array) -> tuple[Array, Array]:
                new, log_weights = twist.propose(k, xs, zs)
                return new, log_weights + log_h(k + 1, new)

            branches = lambda: summed(k, step, later), lambda: (later.read(states(k)), _STILL)
            return tables(k, *jax.lax.cond(twist.interval.step(k)[1] > 0, *branches))

        later, land = Table(centres[-1], sds[-1], children), partial(twist.land, jax.random.key(0))
        if twist.proposes_last:
            ends, logs = land(xs := later.states(), xs)
            last, _ = tables(steps, logs + later.read(ends) - log_h(steps, xs))
            earlier, moves = jax.lax.scan(back, last, jnp.arange(steps), reverse=True)
        else:
            last, landing = tables(steps - 1, *summed(steps - 1, land, later))
            earlier, moves = jax.lax.scan(back, last, jnp.arange(steps - 1), reverse=True)
            moves = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), moves, landing)
        return earlier.values, Tables(moves, later, earlier)

    return ascend(graph, visit, jnp.zeros(POINTS), (filtered, axes))


def _levelled(values: Array) -> Array:
    values = jnp.fmax(values, _LOWEST)
    return jnp.clip(values - jnp.median(values[POINTS // 2 - 2 : POINTS // 2 + 3]), *REMAINDERS)

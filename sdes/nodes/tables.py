"""For a state of one number: what the Gaussian messages miss, tabulated about the reference path.

Going back, the remainder of each message is summed by quadrature over the twisted step. That also
gives a better mean and spread for the step. The weights are those of the steps that are taken, so
a table's errors bias nothing.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.nodes.backward import Twist
from sdes.nodes.graph import Nodes, ascend
from sdes.nodes.model import Model
from sdes.nodes.step import Step, advance, arrive

POINTS, _STRETCH = 33, 2.4  # The points reach 11 SDs, and are 0.3 apart in the middle.
_PLACES = 2 * np.sinh(np.linspace(-_STRETCH, _STRETCH, POINTS))
_ZS, _SHARES = np.polynomial.hermite_e.hermegauss(7)


class Axis(NamedTuple):
    centre: Array
    sd: Array

    def states(self) -> Array:
        return (self.centre + self.sd * _PLACES)[:, None, None]

    def read(self, values: Array, x: Array) -> Array:
        """Cubic interpolation. It is linear in the values, so tables on one axis can be added."""
        place = jnp.arcsinh((x[0, 0] - self.centre) / (2 * self.sd)) / _STRETCH
        place = (jnp.clip(place, -1, 1) + 1) * (POINTS - 1) / 2
        first = jnp.clip(place.astype(int) - 1, 0, POINTS - 4)
        a, b, c, d = (place - first - i for i in range(4))
        shares = -b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6
        return sum((share * values[first + i] for i, share in enumerate(shares)), jnp.zeros(()))


class Steps(NamedTuple):
    """The correction of a step, at the states that it may begin from."""

    axis: Axis
    moves: Array  # (POINTS, 2): the shift and the log scale of its normal

    def advance(self, model: Model, step: Step, x: Array, z: Array) -> tuple[Array, Array]:
        shift, log_scale = self.axis.read(self.moves, x)
        w = shift + jnp.exp(log_scale) * z
        new, gain, _ = advance(model, None, step, x, w)
        return new, gain + jnp.sum(z**2 - w**2) / 2 + log_scale


class Remainder(NamedTuple):
    """The log of a true message over the Gaussian one."""

    axis: Axis
    values: Array

    def log(self, x: Array) -> Array:
        return self.axis.read(self.values, x)


class Tables(NamedTuple):
    """A row for each interval, as in a `Twist`."""

    steps: Steps  # (L,)
    later: Remainder
    earlier: Remainder


def tabulate(model: Model, nodes: Nodes, twist: Twist, points: Array) -> Tables:
    """`points` are those at which the twist was linearised."""
    centres, length = twist.linear.path[..., 0, 0], twist.times.shape[1] - 1
    least = twist.linear.factor[..., 0, 0] ** 2 * (nodes.end - nodes.begin)[:, None] / length
    sds = jnp.sqrt(jnp.max((points[..., 0, 0] - centres[..., None]) ** 2, axis=2) + least + 1e-100)
    axes = Axis(*(a.at[1:, 0].set(a[nodes.parent[1:], -1]) for a in (centres, sds)))

    def back(later: Remainder, inputs: tuple[Step, Axis, Any]) -> tuple[Remainder, Steps]:
        step, axis, (earlier, centre) = inputs

        def weigh(x: Array, z: Array) -> Array:
            new, gain, _ = advance(model, None, step, x, z)
            return gain + _log(step.message, new - step.centre) + later.log(new)

        def summed() -> tuple[Array, Array]:
            zs = jnp.asarray(_ZS)[:, None, None]
            logs = jax.vmap(jax.vmap(weigh, (None, 0)), (0, None))(xs, zs)
            logs = jnp.fmax(logs + np.log(_SHARES)[None], -1e300)
            shares = jax.nn.softmax(logs)
            shift = shares @ _ZS
            log_scale = jnp.log(jnp.clip(shares @ _ZS**2 - shift**2, 0.5, 2)) / 2
            gaussian = jax.vmap(partial(_log, earlier))(xs - centre[None])
            return jax.nn.logsumexp(logs, axis=1) - gaussian, jnp.stack([shift, log_scale], axis=1)

        xs = axis.states()
        values, moves = jax.lax.cond(
            step.dt > 0, summed, lambda: (jax.vmap(later.log)(xs), jnp.zeros((POINTS, 2)))
        )
        return Remainder(axis, _levelled(values)), Steps(axis, moves.astype(jnp.float32))

    def visit(children: Array, node: Nodes, rows: tuple[Twist, Axis]) -> tuple[Array, Tables]:
        row, axes = rows
        steps, later = Step.along(node, row), Remainder(Axis(*(a[-1] for a in axes)), children)

        def at_node(x: Array) -> Array:
            pinned, gain = arrive(model, node, row, x)
            last = jax.tree.map(lambda a: a[-1], row.messages)
            return gain + later.log(pinned) - _log(last, x - row.linear.path[-1])

        last = later._replace(values=_levelled(jax.vmap(at_node)(later.axis.states())))
        first = row.earlier.message()
        before = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, row.messages)
        inputs = steps, Axis(*(a[:-1] for a in axes)), (before, row.linear.path[:-1])
        earlier, moves = jax.lax.scan(back, last, inputs, reverse=True)
        return earlier.values, Tables(moves, later, earlier)

    return ascend(nodes, visit, jnp.zeros(POINTS), (twist, axes))


def _log(message: Any, x: Array) -> Array:
    return -jnp.sum(message.about(x).value ** 2) / 2


def _levelled(values: Array) -> Array:
    """About the middle's value, and without the cliffs at the edge of the model's domain."""
    values = jnp.fmax(values, -1e300)
    return jnp.clip(values - jnp.median(values[POINTS // 2 - 2 : POINTS // 2 + 3]), -30, 80)

"""Coordinates in which noise that depends on the state is even.

Lamperti's transform u = ∫ dx / σ(x) makes geometric Brownian motion linear, and moves a boundary at
which the noise vanishes far away. It is tabulated once, for each coordinate, at the job's own
parameters. Itô's formula holds for the table whatever it is, so its errors bias nothing.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.message import Information, Message
from sdes.model.model import Model
from sdes.model.noise import Dense, Diagonal, Noise
from sdes.model.observations import Observation, Row
from sdes.model.sde import SDE
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import once_jit

CELLS, SPACING = 1024, 0.04  # On each side. Where the data are, σ changes by 4% across a cell.
BENDS = 4.0, 8.0  # Between these values of G″/G′ the map straightens, as σ nears a zero.
UNEVEN = 0.25  # The usual change of log σ in an interval that repays the map's longer compiling.
MOST_DIM = 64  # The table takes d² evaluations of the noise for each cell.
# The powers 3 to 5 of a quintic, from what its first three terms miss at the cell's far end.
_QUINTIC = np.linalg.inv([[1, 1, 1], [3, 4, 5], [6, 12, 20]])


@dataclass(frozen=True, eq=False)
class Lamperti:
    """x = G(u), coordinate by coordinate: a rising quintic spline that goes on as a line."""

    table: Vector  # (d, 2 CELLS, 6): the coefficients of each cell
    reaches_edge: bool  # Whether the domain ends within the table.

    @classmethod
    def of(cls, sde: SDE, times: Vector, states: Vector, usual: float) -> "Lamperti | None":
        """For scalar or diagonal noise that is uneven about these states (n, d), and else None.

        The states come in pairs, an interval apart.
        G solves (log G′)′ = G′ · (log σ)′(G), by Runge and Kutta's rule.
        """
        t, centre = jnp.asarray(np.median(times)), np.quantile(states, 0.5, axis=0, method="lower")
        if sde.dim > MOST_DIM or sde.is_additive(t, jnp.asarray(centre)):
            return None
        if sde.dim > 1 and not isinstance(sde.noise(t, jnp.asarray(centre)), Diagonal):
            return None

        def log_sd(x: Array) -> tuple[Array, Array]:
            """log σ and its derivative for each coordinate, with the others at the centre."""

            def one(own: Array, x: Array) -> Any:
                def function(x: Array) -> Array:
                    variances = sde.noise(t, jnp.where(own, x, centre)).variances()
                    return jnp.log(jnp.sum(variances, where=own)) / 2

                return jax.jvp(function, (x,), (jnp.ones_like(x),))

            return jax.vmap(one)(jnp.eye(sde.dim, dtype=bool), x)

        # A noisy value may lie outside the domain, and a hidden coordinate has only its start.
        probe = once_jit(jax.vmap(log_sd))
        sd = np.exp(probe(np.tile(centre, (len(states), 1)))[0][0])
        moves = np.nan_to_num(sd) * usual**0.5 * np.linspace(0, 1, len(states))[:, None] / 4
        logs, slopes = map(np.asarray, probe(states + moves))
        with np.errstate(all="ignore"):
            sound = np.isfinite(logs + slopes)
            rate = np.quantile(np.where(sound, abs(slopes * np.exp(logs)), 0), 0.75, axis=0)
            changes = np.diff(np.where(sound, logs, np.log(sd)), axis=0)[::2]
            spread = np.sqrt(np.mean(changes**2, axis=0))
            uneven = (sd > 0) & (rate > 0) & (np.maximum(rate * usual**0.5, spread) > UNEVEN)
            first = np.where(uneven, sd / rate, np.ptp(states, axis=0) + sd * usual**0.5)
        if not uneven.any():
            return None

        def derivatives(state: Array) -> Array:
            bend = jnp.nan_to_num(jnp.exp(state[1]) * log_sd(state[0])[1])
            share = jnp.clip((BENDS[1] - abs(bend)) / (BENDS[1] - BENDS[0]), 0, 1) * uneven
            return jnp.stack([jnp.exp(state[1]), bend * share**2 * (3 - 2 * share)])

        def side(h: Array) -> Array:
            def step(state: Array, _: None) -> tuple[Array, Array]:
                def stage(rate: Array, share: Array) -> tuple[Array, Array]:
                    return (derivatives(state + h * share * rate),) * 2

                rates = jax.lax.scan(stage, 0 * state, jnp.array([0, 0.5, 0.5, 1]))[1]
                change = jnp.tensordot(jnp.array([1, 2, 2, 1]) * h / 6, rates, 1)
                return state + change, jnp.stack([state[0], change[0], *rates[0]])

            begin = jnp.stack([centre, np.log(np.where(first > 0, first, 1))])
            return jax.lax.scan(step, begin, length=CELLS + 1)[1]

        down, up = np.asarray(once_jit(jax.vmap(side))(jnp.array([-SPACING, SPACING])))
        x, _, slope, bend = np.concatenate([down[:0:-1], up]).transpose(1, 2, 0)
        rise = np.concatenate([-down[-2::-1, 1], up[:-1, 1]]).T
        a, b = SPACING * slope, SPACING**2 * slope * bend
        left = rise - a[:, :-1] - b[:, :-1] / 2, np.diff(a) - b[:, :-1], np.diff(b)
        terms = x[:, :-1], a[:, :-1], b[:, :-1] / 2, *np.tensordot(_QUINTIC, left, 1)
        table = np.stack(terms, axis=-1)
        return cls(table, _reaches_edge(sde, x)) if np.isfinite(table).all() else None

    def at(self, u: Array, order: int = 0, which: Any = None) -> Array:
        """A derivative of G at u (d,), or at u (n,) of the coordinates `which`."""
        which = np.arange(len(self.table)) if which is None else which
        return _derivative(self, order, tuple(which.tolist()), u)

    def natural(self, u: Array) -> Array:
        """G of states (…, d, 1)."""
        return jax.vmap(self.at)(u.reshape(-1, len(self.table))).reshape(u.shape)

    def inverse(self, x: Array, which: Any = None) -> Array:
        """By Newton's method, from the middle of the cell."""
        which = np.arange(len(self.table)) if which is None else which
        edges = jnp.asarray(self.table[:, 1:, 0])[which]

        def newton(u: Array, _: None) -> tuple[Array, None]:
            return u + (x - self.at(u, 0, which)) / self.at(u, 1, which), None

        middle = (jnp.sum(edges <= x[:, None], axis=1) - CELLS + 0.5) * SPACING
        return jax.lax.scan(newton, middle, length=4)[0]

    def transformed(self, model: Model) -> Model:
        """dU = (f / G′ − ½ Σᵢᵢ G″ / G′³) dt + σ / G′ dW, seen through G."""
        sde = model.sde

        def drift(t: Array, u: Array) -> Array:
            x, slope, bend = (self.at(u, order) for order in range(3))
            variances = sde.noise(t, x).variances() / slope**2
            return (sde.ito_drift(t, x) - variances * bend / 2) / slope

        def diffusion(t: Array, u: Array) -> Noise:
            x, slope = self.at(u), self.at(u, 1)
            if isinstance(noise := sde.noise(t, x), Diagonal):
                return Diagonal(noise.scale / slope)
            return Dense(noise.dense() / slope[:, None])

        domain = (lambda u: sde.admits(self.at(u))) if self.reaches_edge else None
        return replace(
            model,
            sde=SDE(sde.dim, drift, diffusion, domain=domain),
            start=self.inverse(model.start[:, 0])[:, None],
            observation=Through(model.observation.matrix, model.observation, self),
            natural=self.natural,
        )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
@partial(jax.jit, static_argnums=(0, 1, 2))
def _derivative(chart: Lamperti, order: int, which: tuple[int, ...], u: Array) -> Array:
    """Each derivative has a table of its own, which keeps the compiled code small."""
    table = np.polynomial.polynomial.polyder(chart.table, order, 1 / SPACING, axis=2)
    cell = jnp.clip(jnp.floor(place := u / SPACING), -CELLS, CELLS - 1)
    inner, beyond = jnp.clip(place - cell, 0, 1), place - jnp.clip(place, -CELLS, CELLS)
    rows = cell.astype(int) + CELLS + 2 * CELLS * np.array(which)
    terms = jnp.asarray(table.reshape(-1, table.shape[2])).at[rows].get(mode="clip").T
    value = reduce(lambda total, term: total * inner + term, terms[::-1])
    if order:
        return value if order == 1 else value * (beyond == 0)
    ends = chart.table[which, 0, 1], chart.table[which, -1] @ np.arange(6)
    return value + beyond * jnp.where(beyond < 0, *ends)


@_derivative.defjvp
def _(chart: Lamperti, order: int, which: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, slope = (_derivative(chart, k, which, *primals) for k in (order, order + 1))
    return value, slope * tangents[0]


def _reaches_edge(sde: SDE, nodes: Vector) -> bool:
    """Along any axis through the centre, or anywhere if the domain may couple the coordinates."""
    if sde.domain is None:
        return False
    centre, own = nodes[:, CELLS], np.eye(sde.dim, dtype=bool)
    states = np.where(own, nodes.T[::8, None], centre).reshape(-1, sde.dim)
    couples = sde.dim > 1 and jax.eval_shape(sde.domain, centre).shape != centre.shape
    return couples or not np.all(once_jit(jax.vmap(sde.admits))(states))


@dataclass(frozen=True, eq=False)
class Through(Observation):
    """The observation `base` of G(u). Each of its columns picks one coordinate."""

    _static = ("matrix", "chart")
    newton_steps = 12

    base: Observation
    chart: Lamperti

    @property
    def exact(self) -> Any:
        return self.base.exact

    def pin(self, y: Row, x: Array) -> tuple[Array, Array]:
        if not self.exact.any():
            return self.base.pin(y, x)
        values = self.chart.inverse(y.values[:, 0], self.matrix.argmax(axis=1))
        return self.base.pin(y._replace(values=values[:, None]), x)

    def log_density(self, y: Row, x: Array) -> Array:
        """An exact value's jitter is scaled by G′², which brings in the Jacobian."""
        return self.base.log_density(self._scaled(y, x), self.chart.natural(x))

    def near(self, y: Row, x: Array) -> Message:
        """By the tangent of G or, where Newton's step would overshoot far, nearer its secant."""
        pinned = self.pin(y, x)[1]
        state, slope = (self.chart.at(pinned[:, 0], order) for order in range(2))
        message = self.base.near(self._scaled(y, x), state[:, None])
        precision, shift = jax.lax.stop_gradient(Information.of(message))
        move, here = shift[:, 0] / jnp.diagonal(precision), jax.lax.stop_gradient((state, pinned))
        gap = self.chart.inverse(here[0] + move) - here[1][:, 0]
        secant = jnp.where(abs(gap) > SPACING, move / gap, 0)
        slope = jnp.maximum(slope, secant - slope)
        return message._replace(matrix=message.matrix * slope[None]).about(x - pinned)

    def deviance(self, y: Row, x: Array, others: Array) -> Array:
        return self.base.deviance(self._scaled(y, x), self.chart.natural(x), others)

    def repeated(self, times: int) -> Observation:
        return Through((base := self.base.repeated(times)).matrix, base, self.chart)

    def _scaled(self, y: Row, x: Array) -> Row:
        if not self.exact.any():
            return y._replace(jitter=0.0)
        slope = self.chart.at(self.pin(y, x)[1][:, 0], 1)
        return y._replace(jitter=y.jitter * self.exact * (self.matrix @ slope) ** 2)

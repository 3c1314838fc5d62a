"""Sudden changes of a model in time, such as a dose, which a grid of steps can pass over.

A graph is cut at them, and any grid is checked for what it misses.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.model.graph import SLIGHT
from sdes.model.sde import SDE
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import once_jit
from sdes.numerics.switches import regime
from sdes.numerics.tracing import depends_on

SAMPLES = 16  # Of the regime, in a usual stretch. It may switch and switch back between two.
LEAST_SAMPLES, MOST_SAMPLES, MOST_SWITCHES = 2**12, 2**17, 2**13
MOST_WATCHED = 8  # Coordinates, or sums of coordinates, whose drift and variance are followed.
BATCH = 2048, 2**17  # Times in one call, so that it is compiled once; and the most numbers.
JUMP = 1e-6  # A change between neighbouring numbers, as a share of the largest value.
SMOOTH = 0.01  # The trapezoid rule's relative error, with about 18 steps in a period.
HARMLESS = 0.003  # A miss that moves a log-likelihood by less than its usual error.
CUT_FOR = 16  # The steps that must resolve each piece.
_LADDER = 0.25 ** np.arange(12)  # Distances from a switch, in spacings of the samples.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


class Miss(NamedTuple):
    size: float  # In SDs of the noise over the stretch, or as a share of its variance.
    begin: float
    end: float

    @property
    def told(self) -> str:
        return (
            f"Between the times {self.begin:.6g} and {self.end:.6g} the model changes too suddenly "
            f"for the steps, which miss about {self.size:.2g} SDs of its noise. The result may be "
            "wrong by more than its error. Raise steps, or spread the change over a longer time."
        )


class Forcing:
    """A model's drift and variances as functions of time, at a state x and at one near it.

    Args:
        usual: The length of a usual stretch between `begin` and `end`.
    """

    def __init__(self, sde: SDE, x: Vector, begin: float, end: float, usual: float) -> None:
        states = np.stack([x, 1.01 * x + 0.01 * (x == 0)])
        groups = np.arange(len(x)) % MOST_WATCHED == np.arange(min(len(x), MOST_WATCHED))[:, None]
        signs = np.random.default_rng(0).choice([-1, 1], len(x))  # A pattern may sum to 0.

        def coefficients(t: Array) -> Array:
            def at(x: Array) -> Array:
                return (
                    jnp.stack([sde.ito_drift(t, x) * signs, sde.noise(t, x).variances()]) @ groups.T
                )

            return jnp.nan_to_num(jnp.hstack([at(x) for x in jnp.asarray(states)]))

        size = int(np.clip(BATCH[1] // len(x), 1, BATCH[0]))
        self._values = partial(_batched, once_jit(jax.vmap(coefficients)), size)
        regimes = once_jit(jax.vmap(lambda t: _digest(regime(coefficients, t))))
        self._regimes = partial(_batched, regimes, size)
        self._stretches = np.linspace(begin, end, int(np.ceil((end - begin) / usual)) + 1)
        count = np.clip(SAMPLES * len(self._stretches), LEAST_SAMPLES, MOST_SAMPLES)
        self._samples = np.linspace(begin, end, count)
        varies = depends_on(coefficients, jnp.zeros(()))
        self._switches = self._bisected() if varies else np.zeros((0, 2))

    def cuts(self) -> Vector:
        """Each jump, and the times at which stretches must be halved for a few steps to suffice."""
        if not len(self._switches):
            return np.zeros(0)
        cuts, edges = [self._jumps], np.union1d(self._stretches, self._jumps)
        begin, end, usual = edges[:-1], edges[1:], np.ptp(self._stretches[:2])
        while len(begin) and sum(map(len, cuts)) < MOST_SWITCHES:
            rough = self._misses(begin, end, CUT_FOR, usual) > HARMLESS
            begin, end = (a[rough & (end - begin > SLIGHT * usual)] for a in (begin, end))
            cuts += [middle := (begin + end) / 2, begin, end]
            begin, end = np.r_[begin, middle], np.r_[middle, end]
        return np.unique(np.concatenate(cuts))

    def missed(self, begin: Vector, end: Vector, steps: int) -> Miss:
        """The worst of these stretches, if each is crossed in so many equal steps."""
        if not len(self._switches):
            return Miss(0.0, begin[0], end[0])
        if len(self._switches) >= MOST_SWITCHES and len(self._jumps):
            return Miss(np.inf, self._switches[-1, 1], self._samples[-1])
        begin, end = begin[end > begin], end[end > begin]
        worst = np.argmax(misses := self._misses(begin, end, steps, np.mean(end - begin)))
        return Miss(float(misses[worst]), begin[worst], end[worst])

    def _misses(self, begin: Vector, end: Vector, steps: int, usual: Any) -> Vector:
        """The error of the trapezoid rule in each stretch that has a jump or is not resolved.

        Elsewhere the error of Euler's rule is a multiple of the step, and extrapolation removes it.
        """
        length, shares = end - begin, np.linspace(0, 1, steps + 1).clip(SLIGHT, 1 - SLIGHT)
        values = self._at(begin[:, None] + length[:, None] * shares)
        true, varied = (self._integral(end) - self._integral(begin)).swapaxes(0, 1)
        errors = abs(np.trapezoid(values, axis=1) * (length / steps)[:, None, None] - true)
        inner = np.searchsorted(self._jumps, [begin + SLIGHT * length, end - SLIGHT * length])
        sudden = (inner[1] > inner[0])[:, None, None] | (errors > SMOOTH * varied)
        variance = true[:, 1] * np.maximum(usual / length, 1)[:, None]
        drift = np.where(variance > 0, np.sqrt(abs(variance)), abs(true[:, 0]) + varied[:, 0])
        return np.max(sudden * errors / (np.stack([drift, variance], 1) + 1e-300), axis=(1, 2))

    @cached_property
    def _jumps(self) -> Vector:
        """The first time after each."""
        before, after = self._at(self._switches.T)
        size = np.abs(np.concatenate([before, after, self._at(self._samples[::16])])).max(axis=0)
        return self._switches[np.any(abs(after - before) > JUMP * size, axis=(1, 2)), 1]

    @cached_property
    def _table(self) -> tuple[Vector, Vector, Vector]:
        """Times that crowd about each switch, the usual values, and `_integral` at those times."""
        offsets = np.ptp(self._samples[:2]) * np.r_[-_LADDER, 0, _LADDER]
        near = np.clip(self._switches[:, 1:] + offsets, *self._samples[[0, -1]])
        edges, usual = np.union1d(self._samples, near), np.median(self._at(self._samples[::16]), 0)
        parts = self._gauss(np.r_[edges[0], edges[:-1]], edges, usual)
        return edges, usual, np.cumsum(parts, axis=0)

    def _integral(self, times: Vector) -> Vector:
        """(n, 2, 2, watched): so far, of the values and of their distance from the usual ones."""
        edges, usual, totals = self._table
        below = np.maximum(np.searchsorted(edges, times, "right") - 1, 0)
        return totals[below] + self._gauss(edges[below], times, usual)

    def _gauss(self, begin: Vector, end: Vector, usual: Vector) -> Vector:
        halves = (end - begin)[:, None] / 2
        values = self._at(begin[:, None] + halves * (1 + _NODES))
        return np.einsum("nk,snkij->nsij", halves * _WEIGHTS, [values, abs(values - usual)])

    def _bisected(self) -> Vector:
        """(n, 2): neighbouring times between which the regime changes."""
        marks, closest = self._regimes(self._samples), SLIGHT**2 * np.ptp(self._samples)
        spans, marks = (np.c_[a[:-1], a[1:]] for a in (self._samples, marks))
        while True:
            spans, marks = (a[marks[:, 0] != marks[:, 1]][:MOST_SWITCHES] for a in (spans, marks))
            middle = spans.mean(axis=1)
            if np.all(np.abs(spans - middle[:, None]).min(axis=1) <= closest):
                return spans
            spans, marks = (
                np.stack([a[:, 0], new, new, a[:, 1]], axis=1).reshape(-1, 2)
                for a, new in ((spans, middle), (marks, self._regimes(middle)))
            )

    def _at(self, times: Vector) -> Vector:
        """(…, 2, watched): the drift and the variances."""
        values = self._values(times.ravel())
        return values.reshape(*times.shape, *values.shape[1:])


def _digest(marks: Array) -> Array:
    return jnp.sum(marks * np.random.default_rng(0).uniform(1, 2, len(marks)))


def _batched(function: Any, size: int, times: Vector) -> Vector:
    padded = np.resize(times, (-(-len(times) // size), size))
    return np.concatenate([function(batch) for batch in padded])[: len(times)]

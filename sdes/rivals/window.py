"""Forward paths, kept when they end in a window around the end point."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.adjoint.method import Params, Untrained
from sdes.model.euler import euler
from sdes.model.problem import Problem
from sdes.numerics.arrays import Vector
from sdes.numerics.pytree import Frame
from sdes.smc.draws import Draw

VALUES_AT_ONCE = 2**20
TRIAL_HITS = 128
PATIENCE = 2  # Sampling gives up at this many times the paths that it was expected to take.


class Widths(Frame):
    half: Array  # Half of the window's width along each coordinate.


class Window(Untrained[Widths]):
    """Unless its half-widths are given, the window is one that keeps `kept` of `tries` paths."""

    any_start = False
    caveat = "These are forward paths that ended near the end point. All have the same weight."

    def __init__(self, problem: Problem, kept: int, tries: int, half: Vector | None = None) -> None:
        super().__init__(problem)
        self._share, self._half = min(kept / tries, 1), half
        self._at_once = max(VALUES_AT_ONCE // (problem.steps * problem.sde.dim), 16)

    def score(self, params: Params, frame: Widths, t: Array, x: Array, y: Array) -> Array:
        """Nothing steers the paths."""
        return jnp.zeros_like(x)

    def sample(
        self, params: Params, frame: Widths, key: Array, starts: Array, ends: Array, times: Array
    ) -> Draw:
        return self.search(frame, key, len(starts), times)[0]

    def search(self, frame: Widths, key: Array, n: int, times: Array) -> tuple[Draw, Array]:
        """The first n paths to end in the window, and the share of those tried that did.

        Those that were not found in time have no weight.
        """
        most = min(math.ceil(PATIENCE * (n + 16) / self._share / self._at_once), 2**31 - 1)

        def more(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rounds, found, kept = state
            paths, gaps = self._forward(jax.random.fold_in(key, rounds), times)
            hit = jnp.all(gaps <= frame.half[None], axis=1)
            places = jnp.where(hit, found + jnp.cumsum(hit) - 1, n)
            return rounds + 1, found + jnp.sum(hit), kept.at[places].set(paths, mode="drop")

        empty = (
            jnp.zeros((), int),
            jnp.zeros((), int),
            jnp.zeros((n, len(times), len(frame.half))),
        )
        rounds, found, kept = jax.lax.while_loop(lambda s: (s[0] < most) & (s[1] < n), more, empty)
        log_weights = jnp.where(jnp.arange(n) < found, 0, -jnp.inf)
        return Draw(times, kept, log_weights), found / rounds / self._at_once

    def tune(self, key: Array) -> Widths:
        if self._half is not None:
            return Widths(half=jnp.asarray(self._half))
        keys = jax.random.split(key, math.ceil(TRIAL_HITS / self._share / self._at_once))
        trial = jax.jit(lambda key: self._forward(key, self.problem.times)[1])
        first = np.asarray(trial(key))
        scale = np.median(first, axis=0) + np.finfo(first.dtype).tiny
        distances = [np.max(np.asarray(trial(key)) / scale, axis=1) for key in keys]
        return Widths(
            half=jnp.asarray(scale * np.quantile(distances, self._share, method="higher"))
        )

    def _forward(self, key: Array, times: Array) -> tuple[Array, Array]:
        """Paths, and how far each coordinate ends from the end: ∞ if the path left the domain."""
        sde, (starts, ends, _) = self.problem.sde, self.problem.ends(self._at_once)
        paths = euler(sde, sde.ito_drift, key, starts, times)
        inside = jnp.all(jax.vmap(jax.vmap(sde.contains))(paths), axis=1)
        return paths, jnp.where(inside[:, None], jnp.abs(paths[:, -1] - ends), jnp.inf)

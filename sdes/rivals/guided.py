"""Guided proposals (Schauer, van der Meulen and van Zanten, 2017), corrected by pCN chains."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.adjoint.method import Params, Untrained
from sdes.model.problem import Problem
from sdes.numerics.calculus import over_axes
from sdes.numerics.pytree import Frame
from sdes.numerics.triangular import cholesky, solve_twice
from sdes.rivals import pcn
from sdes.smc.bridges import follow
from sdes.smc.draws import Draw

RHOS = (0.0, 0.5, 0.7, 0.85, 0.95, 0.99)
TRIAL_PATHS, TRIAL_CHAINS, ITERATIONS = 512, 64, 8
# The effective share that ρ = 0 must show in a trial. Were all their moves accepted, the others
# would reach (1 − ρ)/(1 + ρ) ≤ 1/3, and ρ = 0 has to beat that by half, since trials flatter it.
INDEPENDENT = 1.5 * (1 - RHOS[1]) / (1 + RHOS[1])


class Linear(Frame):
    """From x at each grid time, a linear SDE ends with the law N(flow x + shift, spread)."""

    flow: Array
    shift: Array
    spread: Array
    rho: Array | None = None  # How much of its noise a pCN move keeps, once that is chosen.


class Guided(Untrained[Linear]):
    """The guide is the score of a linear SDE: the model, linearised around a path.

    That path stays at the `end`, is the straight `line` to it, or is the `mean` of the proposals,
    found by iteration from that line. Trial runs choose the path and ρ, unless they are given.
    """

    caveat = "These bridges are the last states of Markov chains, and all have the same weight."

    def __init__(
        self, problem: Problem, burn_in: int, around: str | None = None, rho: float | None = None
    ) -> None:
        super().__init__(problem)
        self.burn_in, self._around, self._rho = burn_in, around, rho

    def score(self, params: Params, frame: Linear, t: Array, x: Array, y: Array) -> Array:
        flow, shift, spread = (
            self.problem.at(table, t) for table in (frame.flow, frame.shift, frame.spread)
        )
        return (y - shift - flow @ x) @ solve_twice(cholesky(spread), flow)

    def sample(
        self, params: Params, frame: Linear, key: Array, starts: Array, ends: Array, times: Array
    ) -> Draw:
        """One chain for each bridge, so that they are independent."""
        normals = self.chains(frame, key, starts, ends, times, self.burn_in)[0]
        draw = self.propose(frame, key, starts, ends, times, normals)
        return draw._replace(log_weights=jnp.where(jnp.isfinite(draw.log_weights), 0, -jnp.inf))

    def propose(
        self,
        frame: Linear,
        key: Array,
        starts: Array,
        ends: Array,
        times: Array,
        normals: Array | None = None,
    ) -> Draw:
        score = partial(self.score, {}, frame)
        return follow(self.problem, score, key, starts, ends, times, normals)

    def chains(
        self, frame: Linear, key: Array, starts: Array, ends: Array, times: Array, iterations: int
    ) -> tuple[Array, pcn.Trace]:
        first_key, chain_key = jax.random.split(key)
        normals = jax.random.normal(first_key, (len(times) - 2, *starts.shape))
        propose = partial(self.propose, frame, key, starts, ends, times)
        assert frame.rho is not None
        return pcn.run(propose, chain_key, normals, frame.rho, iterations)

    def tune(self, key: Array) -> Linear:
        problem, linearise = self.problem, jax.jit(self._linearised)
        propose = jax.jit(lambda frame: self.propose(frame, key, *problem.ends(TRIAL_PATHS)))

        def merit(frame: Linear) -> float:  # log p, less about the distance from the true bridge
            return float(np.median(propose(frame).log_weights))

        path = np.linspace(problem.start, problem.point, problem.steps + 1)
        frames = {"end": [linearise(0 * path + problem.point)], "line": [linearise(path)]}
        frames["mean"] = frames["line"][:]
        for _ in range(ITERATIONS if self._around in (None, "mean") else 0):
            path = (path + np.mean(np.asarray(propose(frames["mean"][-1]).paths), axis=0)) / 2
            frames["mean"].append(linearise(path))
        tried = frames[self._around] if self._around else frames["end"] + frames["mean"]
        frame = max(tried, key=merit)
        rho = self._best_rho(frame, key) if self._rho is None else self._rho
        return frame.replace(rho=jnp.asarray(float(rho)))

    def _best_rho(self, frame: Linear, key: Array) -> float:
        """The quickest to mix, but for ρ = 0: it sticks seldom but long, which trials miss."""
        rhos = np.repeat(RHOS, TRIAL_CHAINS)
        chains = jax.jit(partial(self.chains, iterations=2 * self.burn_in))
        watched = chains(frame.replace(rho=rhos), key, *self.problem.ends(len(rhos)))[1].watched
        parts = np.split(np.asarray(watched)[self.burn_in :], len(RHOS), axis=1)
        independent, *others = (pcn.effective_share(part) for part in parts)
        return 0.0 if independent > INDEPENDENT else RHOS[1 + np.argmax(others)]

    def _linearised(self, path: Array) -> Linear:
        sde, dt, one = self.problem.sde, self.problem.dt, jnp.eye(self.problem.sde.dim)

        def step(later: Linear, at: tuple[Array, Array]) -> tuple[Linear, Linear]:
            t, x = at
            jacobian = jax.jacfwd(sde.ito_drift, 1)(t, x)
            half = one + jacobian * dt / 2 + jacobian @ jacobian * dt**2 / 8
            middle, covariance = later.flow @ half, over_axes(sde.noise(t, x).covariance, x)
            row = Linear(
                flow=middle @ half,
                shift=later.shift + middle @ (sde.ito_drift(t, x) - jacobian @ x) * dt,
                spread=later.spread + middle @ covariance @ middle.T * dt,
            )
            return row, row

        last = Linear(flow=one, shift=0 * one[0], spread=0 * one)
        middles = self.problem.times[:-1] + dt / 2, (path[:-1] + path[1:]) / 2
        rows = jax.lax.scan(step, last, middles, reverse=True)[1]
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), rows, last)

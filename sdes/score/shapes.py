"""The methods for a Kunita flow. Nothing that they learn depends on the number of landmarks."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.bridges.sample import plain_guide, sample
from sdes.flow import ShapeSDE
from sdes.problem import Problem
from sdes.score import guides, pairs
from sdes.score.frame import Trusted
from sdes.score.method import Clouds, Params
from sdes.score.operator import Operator
from sdes.score.paper import Regression
from sdes.score.weighted import Corrected, Tilted
from sdes.tilt import Tilt
from sdes.twist.flow import end_of

TRIALS = 48


class Choice(Tilted):
    """Which of `guides` is the start: the one that is set, or else the plain guide."""

    averaged: Array | None = None
    geodesic: Array | None = None

    def plain(self) -> "Choice":
        return self.replace(averaged=None, geodesic=None)


class Shapes(Corrected[Choice]):
    """The start is the best of the plain guide and those of `guides`."""

    knots, frame_type = 10, Choice

    def __init__(
        self, problem: Problem, kind: str, width: int, depth: int, guide: bool = True
    ) -> None:
        self.sde, self._guided = _shape_sde(problem), guide
        ends = np.stack([problem.start, end_of(problem)[0]]).reshape(2, *self.sde.base.shape)
        ends = ends + self.sde.base
        self._near = pairs.neighbours(ends) if kind == "pairs" else None
        self._centre, self._size = ends.mean(axis=(0, 1)), float(ends.std(axis=1).mean())
        dim = ends.shape[2]
        network = pairs.Pairs if kind == "pairs" else partial(Operator, 3 * dim, dim)
        super().__init__(problem, partial(network, width, depth))

    def prepare(self, training: Clouds, held_out: Clouds, tilt: Tilt | None) -> Choice:
        return self.adapt(Choice().tilted(tilt))

    def adapt(self, frame: Choice) -> Choice:
        """Real specimens are seldom typical of the adjoint cloud, so guides are tried on them."""
        plain, chosen = frame.plain(), jnp.ones(())
        frames = plain, plain.replace(averaged=chosen), plain.replace(geodesic=chosen)
        return max(frames, key=self._merit) if self._guided else plain

    def baselines(self, frame: Choice) -> dict[str, Choice]:
        start = super().baselines(frame)["start"]
        return {"start": start, "guide": start.plain()}

    def start(self, frame: Choice, t: Array, x: Array, y: Array) -> Array:
        if frame.averaged is None and frame.geodesic is None:
            return plain_guide(self.problem)(t, x, y)
        guide = guides.geodesic if frame.averaged is None else guides.averaged
        points = self.sde.points(x), self.sde.points(y)
        score = guide(self.sde.kernel, self.problem.horizon - t, *points).ravel()
        return jnp.where(jnp.isfinite(score), score, 0)

    def correction(self, params: Params, frame: Choice, t: Array, x: Array, y: Array) -> Array:
        kernel, horizon = self.sde.kernel, self.problem.horizon
        x, y, remaining = self.sde.points(x), self.sde.points(y), 1 - t / horizon
        spread = kernel.amplitude * horizon**0.5
        z = (y - x) / (spread * jnp.sqrt(remaining))
        if self._near is None:
            places = [(points - self._centre[None]) / self._size for points in (x, y)]
            output = self.network(params)(remaining, jnp.concatenate([z, *places], axis=1))
        else:
            output = self.network(params)(
                remaining, x / kernel.width, y / kernel.width, z, self._near
            )
        return output.ravel() / spread

    def spread(self, frame: Choice, t: Array) -> Array:
        return jnp.ones(())

    def _merit(self, frame: Choice) -> float:
        """The median log weight of bridges, which is log p less about their distance from true."""
        draw = jax.jit(partial(sample, self.problem, partial(self.start, frame)))
        return float(np.median(draw(jax.random.key(0), *self.problem.ends(TRIALS)).log_weights))


class PaperShapes(Regression):
    """The paper's loss, with the operator on the displacements as the whole score."""

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        self.sde = _shape_sde(problem)
        dim = self.sde.base.shape[1]
        super().__init__(problem, partial(Operator, dim, dim, width, depth))

    def score(self, params: Params, frame: Trusted, t: Array, x: Array, y: Array) -> Array:
        moved = (x - self.problem.start).reshape(self.sde.base.shape)
        return self.network(params)(1 - t / self.problem.horizon, moved).ravel()


def _shape_sde(problem: Problem) -> ShapeSDE:
    assert isinstance(problem.sde, ShapeSDE)
    return problem.sde

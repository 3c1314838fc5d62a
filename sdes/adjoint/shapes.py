"""The methods for a Kunita flow. Nothing that they learn depends on the number of landmarks."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from sdes.adjoint import guides, pairs
from sdes.adjoint.guides import plain_guide
from sdes.adjoint.method import Clouds, Params, Trusted
from sdes.adjoint.operator import Operator
from sdes.adjoint.paper import Regression
from sdes.adjoint.tilt import Tilt
from sdes.adjoint.weighted import Corrected, Tilted
from sdes.model.flow import ShapeSDE
from sdes.model.problem import Problem, Score


class Choice(Tilted):
    """Which of `guides` is the start: the one that is set, or else the plain guide."""

    averaged: Array | None = None
    geodesic: Array | None = None

    def plain(self) -> "Choice":
        return self.replace(averaged=None, geodesic=None)


class Shapes(Corrected[Choice]):
    """The start is the best of the closed-form guides, by the `merit` of its bridges."""

    knots, frame_type = 10, Choice

    def __init__(
        self,
        problem: Problem,
        merit: Callable[[Score], float],
        kind: str,
        width: int,
        depth: int,
        guide: bool = True,
    ) -> None:
        self.sde = _shape_sde(problem)
        self._merit = merit
        self._guided = guide
        ends = np.stack([problem.start, problem.point]).reshape(2, *self.sde.base.shape)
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
        if not self._guided:
            return plain
        return max(frames, key=lambda frame: self._merit(partial(self.start, frame)))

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

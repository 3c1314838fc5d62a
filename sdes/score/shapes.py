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
from sdes.score.method import Clouds, Frame, Params
from sdes.score.operator import Operator
from sdes.score.paper import Regression
from sdes.score.weighted import Corrected
from sdes.tilt import Tilt

GUIDES = {"averaged": guides.averaged, "geodesic": guides.geodesic}
TRIALS = 48


class Shapes(Corrected):
    """The start is the best of the plain guide and `GUIDES`; a key of the frame names it."""

    knots = 10

    def __init__(
        self, problem: Problem, kind: str, width: int, depth: int, guide: bool = True
    ) -> None:
        self.sde, self._guided = _shape_sde(problem), guide
        ends = np.stack([problem.start, problem.point]).reshape(2, *self.sde.base.shape)
        ends = ends + self.sde.base
        self._near = pairs.neighbours(ends) if kind == "pairs" else None
        self._centre, self._size = ends.mean(axis=(0, 1)), float(ends.std(axis=1).mean())
        dim = ends.shape[2]
        network = pairs.Pairs if kind == "pairs" else partial(Operator, 3 * dim, dim)
        super().__init__(problem, partial(network, width, depth))

    def prepare(self, training: Clouds, held_out: Clouds, tilt: Tilt | None) -> Frame:
        return self.adapt(self.tilted({}, tilt))

    def adapt(self, frame: Frame) -> Frame:
        """Real specimens are seldom typical of the adjoint cloud, so guides are tried on them."""
        plain = _without_guide(frame)
        frames = [plain | {name: jnp.ones(())} for name in GUIDES if self._guided]
        return max([plain, *frames], key=self._merit) if frames else plain

    def baselines(self, frame: Frame) -> dict[str, Frame]:
        start = super().baselines(frame)["start"]
        return {"start": start, "guide": _without_guide(start)}

    def start(self, frame: Frame, t: Array, x: Array, y: Array) -> Array:
        for name in frame.keys() & GUIDES:
            points = self.sde.points(x), self.sde.points(y)
            score = GUIDES[name](self.sde.kernel, self.problem.horizon - t, *points).ravel()
            return jnp.where(jnp.isfinite(score), score, 0)
        return plain_guide(self.problem)(t, x, y)

    def correction(self, params: Params, frame: Frame, t: Array, x: Array, y: Array) -> Array:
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

    def spread(self, frame: Frame, t: Array) -> Array:
        return jnp.ones(())

    def _merit(self, frame: Frame) -> float:
        """The median log weight of bridges, which is log p less about their distance from true."""
        draw = jax.jit(partial(sample, self.problem, partial(self.start, frame)))
        return float(np.median(draw(jax.random.key(0), *self.problem.ends(TRIALS)).log_weights))


class PaperShapes(Regression):
    """The paper's loss, with the operator on the displacements as the whole score."""

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        self.sde = _shape_sde(problem)
        dim = self.sde.base.shape[1]
        super().__init__(problem, partial(Operator, dim, dim, width, depth))

    def score(self, params: Params, frame: Frame, t: Array, x: Array, y: Array) -> Array:
        moved = (x - self.problem.start).reshape(self.sde.base.shape)
        return self.network(params)(1 - t / self.problem.horizon, moved).ravel()


def _without_guide(frame: Frame) -> Frame:
    return {key: table for key, table in frame.items() if key not in GUIDES}


def _shape_sde(problem: Problem) -> ShapeSDE:
    assert isinstance(problem.sde, ShapeSDE)
    return problem.sde

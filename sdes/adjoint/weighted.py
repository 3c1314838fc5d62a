"""The default method: a closed-form start, corrected by a network on the weighted cloud."""

from abc import abstractmethod
from functools import partial
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from sdes.adjoint import gaussian, hyvarinen
from sdes.adjoint.guides import plain_guide
from sdes.adjoint.method import Batch, Clouds, Params, Trained, Trusted
from sdes.adjoint.mlp import MLP
from sdes.adjoint.tilt import Tilt
from sdes.model.problem import Problem, Score
from sdes.numerics.arrays import Vector

REACH = 6.0  # The network's inputs level off at this many standard deviations.


class Tilted(Trusted):
    """The tilt that the cloud was made with, if any."""

    tilt_centre: Array | None = None
    tilt_precision: Array | None = None

    def tilted(self, tilt: Tilt | None) -> Self:
        return (
            self.replace(tilt_centre=tilt.centre, tilt_precision=tilt.precision) if tilt else self
        )


class Blended(Tilted, gaussian.Fit):
    blend: Array | None = None  # The plain guide's share of the start, at each grid time.


C = TypeVar("C", bound=Tilted)


class Corrected(Trained[C]):
    """s = start + trust(t) · correction, trained by the weighted Hyvärinen objective.

    `trust` is 1 in training. Afterwards, held-out paths set it, so that the correction is used
    only as far as it helps.
    """

    averages = True
    knots = 24

    @abstractmethod
    def start(self, frame: C, t: Array, x: Array, y: Array) -> Array: ...

    @abstractmethod
    def correction(self, params: Params, frame: C, t: Array, x: Array, y: Array) -> Array: ...

    @abstractmethod
    def spread(self, frame: C, t: Array) -> Array:
        """The scale of each coordinate, which evens out the noise of the sliced divergence."""

    def score(self, params: Params, frame: C, t: Array, x: Array, y: Array) -> Array:
        trust = 1 if frame.trust is None else self.problem.at(frame.trust, t)
        return self.start(frame, t, x, y) + trust * self.correction(params, frame, t, x, y)

    def optimiser(self, rate: float, steps: int) -> optax.GradientTransformation:
        schedule = optax.warmup_cosine_decay_schedule(0, rate, steps // 20, steps, rate / 50)
        return optax.chain(optax.clip_by_global_norm(10.0), optax.adam(schedule, b2=0.99))

    def loss(self, params: Params, frame: C, batch: Batch, key: Array) -> Array:
        signs = jax.random.rademacher(key, batch.x.shape, batch.x.dtype)
        terms = partial(self._terms, frame, partial(self.correction, params, frame))
        a, b = jax.vmap(terms)(batch.t, batch.x, batch.y, signs)
        return jnp.sum(batch.weight * (a + 2 * b)) * self.problem.horizon / 2

    def finish(self, params: Params, frame: C, held_out: Clouds) -> C:
        correction = Partial(self.correction, params, frame)
        return frame.replace(trust=self.best_share(frame, correction, held_out))

    def baselines(self, frame: C) -> dict[str, C]:
        return {"start": frame.replace(trust=self._none())}

    def untilt(self, frame: C, t: Array, x: Array) -> Array:
        """∇log ρ: the score of the cloud, less the score of p."""
        if frame.tilt_centre is None or frame.tilt_precision is None:
            return jnp.zeros_like(x)
        return Tilt(frame.tilt_centre, frame.tilt_precision).gradient(self.problem, t, x)

    def _none(self) -> Array:
        return jax.device_put(0 * self.problem.grid)

    def best_share(self, frame: C, direction: Partial, held_out: Clouds) -> Array:
        """How far the start should move in `direction`, at each grid time."""
        terms = Partial(self._terms, frame, direction)
        return hyvarinen.best_share(self.problem, terms, held_out(), self.knots)

    def _terms(
        self, frame: C, direction: Score, t: Array, x: Array, y: Array, signs: Array
    ) -> tuple[Array, Array]:
        base = self.start(frame, t, x, y) + self.untilt(frame, t, x)
        probe = signs * self.spread(frame, t)
        return hyvarinen.terms(self.problem.sde, t, x, base, lambda x: direction(t, x, y), probe)


class Weighted(Corrected[Blended]):
    """The start is the cloud's Gaussian, blended with the plain guide as far as the data agree."""

    frame_type = Blended

    def __init__(self, problem: Problem, width: int, depth: int, guide: bool = True) -> None:
        dim, end = problem.sde.dim, problem.end
        inputs = dim * (3 if end.is_input else 2)
        super().__init__(problem, partial(MLP, inputs, dim, width, depth))
        self._atoms = end.law.atoms() if end.weighted else None
        pinned = not end.weighted or self._atoms is not None
        self._guided = guide and pinned and not problem.is_degenerate

    def prepare(self, training: Clouds, held_out: Clouds, tilt: Tilt | None) -> Blended:
        frame = Blended(**vars(gaussian.fit(self.problem, training()))).tilted(tilt)
        if not self._guided:
            return frame
        blend = self.best_share(frame, Partial(self._toward_guide, frame), held_out)
        return frame.replace(blend=blend)

    def baselines(self, frame: Blended) -> dict[str, Blended]:
        untrained = super().baselines(frame)["start"]
        if frame.blend is None:
            return {"start": untrained}
        return {"start": untrained.replace(blend=self._none()), "blend": untrained}

    def start(self, frame: Blended, t: Array, x: Array, y: Array) -> Array:
        score = self._gaussian_score(frame, t, x, y)
        if frame.blend is None:
            return score
        return score + self.problem.at(frame.blend, t) * self._toward_guide(frame, t, x, y)

    def correction(self, params: Params, frame: Blended, t: Array, x: Array, y: Array) -> Array:
        fit = gaussian.at(self.problem, frame, t, self._aim(frame, t, x, y))
        centre, extent = _extent(frame)
        features = [fit.whiten(x - fit.mean), (x - centre) / extent]
        if self.problem.end.is_input:
            features.append((y - centre) / extent)
        remaining = jnp.maximum(1 - t / self.problem.horizon, 0)
        levelled = REACH * jnp.tanh(jnp.concatenate(features) / REACH)
        output = fit.pull_back(self.network(params)(remaining, levelled)) * remaining**0.25
        if self.problem.sde.is_additive(t, x):
            return output
        # Scores are small where the noise is large, and errors there count for more.
        here, typical = (self.problem.sde.noise(t, at).variances() for at in (x, fit.mean))
        return output * jnp.sqrt(jnp.where(typical > 0, typical / (here + typical / 100), 1))

    def spread(self, frame: Blended, t: Array) -> Array:
        return jnp.sqrt(self.problem.at(frame.variance, t))

    def offset(self, frame: Blended, t: float, x: Vector) -> float:
        row = min(round(t / self.problem.dt), self.problem.steps - 1)
        mean, variance = np.asarray(frame.mean)[row], np.asarray(frame.variance)[row]
        if frame.slope is not None:
            variance = variance + np.asarray(frame.slope)[row] ** 2 @ np.asarray(frame.end_variance)
        return float(np.max(np.abs(x - mean) / np.sqrt(variance)))

    def _aim(self, frame: Blended, t: Array, x: Array, y: Array) -> Array:
        if self._atoms is None:
            return y
        return gaussian.expected_end(self.problem, frame, t, x, self._atoms)

    def _gaussian_score(self, frame: Blended, t: Array, x: Array, y: Array) -> Array:
        fit = gaussian.at(self.problem, frame, t, self._aim(frame, t, x, y))
        return fit.score(x) - self.untilt(frame, t, x)

    def _toward_guide(self, frame: Blended, t: Array, x: Array, y: Array) -> Array:
        guide = plain_guide(self.problem)(t, x, self._aim(frame, t, x, y))
        return jnp.where(jnp.isfinite(guide), guide - self._gaussian_score(frame, t, x, y), 0)


def _extent(frame: Blended) -> tuple[Array, Array]:
    """The centre and scale of the cloud over all times: where the model's own features lie."""
    variance = jnp.var(frame.mean, axis=0) + jnp.mean(frame.variance, axis=0)
    if frame.end_variance is not None:
        variance += frame.end_variance
    return jnp.mean(frame.mean, axis=0), jnp.sqrt(variance)

"""What the pipeline needs of a way to learn a score."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import optax
from flax import nnx
from jax import Array

from sdes.cloud import Cloud
from sdes.problem import Problem
from sdes.tilt import Tilt

Params = dict[str, Any]
Frame = dict[str, Array]  # What a method fits in closed form, outside the optimiser.
Clouds = Callable[[], Iterable[Cloud]]


class Batch(NamedTuple):
    """Points of stored paths. Rows that only pad the batch have weight 0."""

    t: Any
    x: Any
    y: Any
    weight: Any  # Sums to 1 on average.
    later: Any = None  # The path one step later, for methods that use whole paths.


class Method(ABC):
    """A score s(t, x; y) made of a network's parameters and a frame, and its loss."""

    averages: ClassVar[bool]  # Whether the result is a running average of the parameters.

    def __init__(self, problem: Problem, build: Callable[[nnx.Rngs], nnx.Module]) -> None:
        self.problem = problem
        self._build = build
        self._graph = nnx.graphdef(nnx.eval_shape(lambda: build(nnx.Rngs(0))))

    def init(self, key: Array) -> Params:
        return jax.jit(lambda key: nnx.to_pure_dict(nnx.state(self._build(nnx.Rngs(key)))))(key)

    def network(self, params: Params) -> Callable[..., Array]:
        return nnx.merge(self._graph, params)

    def prepare(self, training: Clouds, held_out: Clouds, tilt: Tilt | None) -> Frame:
        """The frame, from the first shards."""
        return {}

    def finish(self, params: Params, frame: Frame, held_out: Clouds) -> Frame:
        """The frame that goes with the trained parameters."""
        return frame

    def adapt(self, frame: Frame) -> Frame:
        """The frame for this problem, from one that was fitted with other landmarks."""
        return frame

    def baselines(self, frame: Frame) -> dict[str, Frame]:
        """Frames that give the score as it was before training, by name."""
        return {}

    @abstractmethod
    def optimiser(self, rate: float, steps: int) -> optax.GradientTransformation: ...

    @abstractmethod
    def loss(self, params: Params, frame: Frame, batch: Batch, key: Array) -> Array: ...

    @abstractmethod
    def score(self, params: Params, frame: Frame, t: Array, x: Array, y: Array) -> Array: ...

"""A score, as a function of its parameters and of the tables that are fitted beside them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import optax
from flax import nnx
from jax import Array

from sdes.adjoint.cloud import Cloud
from sdes.adjoint.tilt import Tilt
from sdes.model.problem import Problem, Score
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import once_jit
from sdes.numerics.pytree import Frame

Params = dict[str, Any]
Clouds = Callable[[], Iterable[Cloud]]


class Trusted(Frame):
    """The frame of a method with a network."""

    trust: Array | None = None  # The share of the network that is used. In training, all of it.


F = TypeVar("F", bound=Frame)
T = TypeVar("T", bound=Trusted)


class Batch(NamedTuple):
    """Points of stored paths. Rows that only pad the batch have weight 0."""

    t: Any
    x: Any
    y: Any
    weight: Any  # Sums to 1 on average.
    later: Any = None  # The path one step later, for methods that use whole paths.
    step: Any = None  # The optimiser's step, which the trainer fills in.


class Method(ABC, Generic[F]):
    """A score s(t, x; y), made of parameters and a frame. `sdes.smc.bridges` follows it."""

    backward: ClassVar[bool] = False  # Whether the score is ∇log p(0, start; t, x) instead.
    any_start: ClassVar[bool] = True  # Whether it serves other starts than the problem's.
    caveat: ClassVar[str | None] = None  # Why its bridges have no importance weights, if so.

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def score(self, params: Params, frame: F, t: Array, x: Array, y: Array) -> Array: ...

    def scores(self, params: Params, frame: F) -> Score:
        """The score as a function, with any work that its calls share done once."""
        return partial(self.score, params, frame)

    def adapt(self, frame: F) -> F:
        """The frame for this problem, from one that was fitted with other landmarks."""
        return frame

    def baselines(self, frame: F) -> dict[str, F]:
        """Frames that give the score as it was before training, by name."""
        return {}

    def offset(self, frame: F, t: float, x: Vector) -> float:
        """How many standard deviations the points x lie from the data, if the frame can tell."""
        return 0.0


class Trained(Method[T]):
    """A method whose parameters are a network's, learned from stored paths."""

    frame_type: type[T]
    averages: ClassVar[bool]  # Whether the result is a running average of the parameters.

    def __init__(self, problem: Problem, build: Callable[[nnx.Rngs], nnx.Module]) -> None:
        super().__init__(problem)
        self._build = build
        self._graph = nnx.graphdef(nnx.eval_shape(lambda: build(nnx.Rngs(0))))

    def init(self, key: Array) -> Params:
        return once_jit(lambda key: nnx.to_pure_dict(nnx.state(self._build(nnx.Rngs(key)))))(key)

    def network(self, params: Params) -> Any:
        return nnx.merge(self._graph, params)

    def prepare(self, training: Clouds, held_out: Clouds, tilt: Tilt | None) -> T:
        """The frame, from the first shards."""
        return self.frame_type()

    def finish(self, params: Params, frame: T, held_out: Clouds) -> T:
        """The frame that goes with the trained parameters."""
        return frame

    @abstractmethod
    def optimiser(self, rate: float, steps: int) -> optax.GradientTransformation: ...

    @abstractmethod
    def loss(self, params: Params, frame: T, batch: Batch, key: Array) -> Array: ...


class Untrained(Method[F]):
    """A method with no parameters. Trial runs choose its frame."""

    @abstractmethod
    def tune(self, key: Array) -> F: ...

"""What the trainer of rounds asks of a problem, and the network that most problems use."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
from flax import nnx
from jax import Array

from sdes.adjoint.method import Params
from sdes.learn.targets import Targets
from sdes.numerics.compiling import once_jit
from sdes.twist import forms, network
from sdes.twist.features import VIEWS, Features, TwistTables
from sdes.twist.learned import Network


class Learner(ABC):
    """Its tables stay fixed through the rounds, and its parameters are the network's."""

    tables_type: ClassVar[Any] = TwistTables
    traces_fineness: ClassVar[bool] = False  # Whether one compiled program serves every grid.

    def __init__(self, width: int, depth: int) -> None:
        self.width = width
        self.depth = depth

    @abstractmethod
    def targets(
        self, params: Params, tables: Any, fineness: Any, key: Array, paths: int, points: int
    ) -> tuple[Targets, Array]:
        """From new paths on a grid so many times as fine as the tables'; and their log weights."""

    @abstractmethod
    def imitation(
        self, params: Params, tables: Any, key: Array, shown: Any, points: int
    ) -> Targets:
        """From the paths and aims of other twists."""

    def init(self, tables: Any, key: Array) -> Params:
        noises = len(tables.axes)
        sizes = max(len(tables.read), noises), noises, self.width, self.depth

        def build(links: Array, key: Array) -> Params:
            return nnx.to_pure_dict(nnx.state(network.Corrector(*sizes, links, nnx.Rngs(key))))

        return once_jit(build)(tables.links, key)

    def network(self, params: Params) -> Network:
        return network.corrector(params)

    def blank(self, params: Params) -> Targets:
        """One point, which gives the shapes of all."""
        (dim, noises, *_, sites), dtype = network.sizes(params), params["mixes"].dtype
        one, shift = jnp.zeros((), dtype), jnp.zeros(noises, dtype)
        features = Features(one, one, one, jnp.zeros((VIEWS, dim), dtype))
        return Targets(features, shift, jnp.tile(shift, forms.count(sites)))

"""Rounds for a bridge between two shapes, with the twist and the network of a flow."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from sdes.adjoint.method import Params
from sdes.adjoint.mlp import MLP
from sdes.learn.bridge import LearnedBridge
from sdes.learn.targets import Targets
from sdes.model.flow import ShapeSDE
from sdes.model.problem import Problem, Score
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import light_jit, once_jit
from sdes.twist.flow import GeodesicTwist, likeliest
from sdes.twist.geodesic import Way
from sdes.twist.neighbours import INPUTS, OUTPUTS, FlowFeatures, FlowTables, Neighbours
from sdes.twist.routes import Route


class LearnedFlow(LearnedBridge):
    tables_type = FlowTables

    def __init__(self, problem: Problem, width: int, depth: int) -> None:
        super().__init__(problem, width, depth)
        assert isinstance(problem.sde, ShapeSDE)
        self._sde = problem.sde
        self._trained_on = problem  # The network keeps its neighbours if `problem` is varied.
        self._perceptron = partial(MLP, INPUTS, OUTPUTS, width, depth)
        self._graph = nnx.graphdef(nnx.eval_shape(lambda: self._perceptron(nnx.Rngs(0))))

    def search(self, key: Array) -> tuple[FlowTables, list[Route], int]:
        """There is one route, the likeliest that can be reached from the straight line."""
        return self._tables(1), [], 1

    def adapt(self, frame: FlowTables) -> FlowTables:
        return self._tables(frame.trust)

    def base(self, tables: FlowTables, times: Array) -> GeodesicTwist:
        return GeodesicTwist(self.problem, Way(tables.detour, tables.force), times)

    def init(self, tables: Any, key: Array) -> Params:
        return once_jit(lambda k: nnx.to_pure_dict(nnx.state(self._perceptron(nnx.Rngs(k)))))(key)

    def network(self, params: Params) -> Neighbours:
        return Neighbours(self._trained_on, nnx.merge(self._graph, params))

    def blank(self, params: Params) -> Targets:
        one, points = jnp.zeros(()), jnp.zeros(self._sde.base.shape)
        return Targets(FlowFeatures(one, one, points, points), points.ravel(), points.ravel())

    def scores(self, params: Params, frame: Any) -> Score:
        """Many points are taken in turn, since each needs dozens of n × n matrices."""
        return jax.custom_batching.sequential_vmap(super().scores(params, frame))

    def offsets(self, frame: Any, t: Vector, x: Vector) -> Vector:
        """In the widest SD that a bridge has."""
        route = np.asarray(frame.path)[np.rint(t / self.problem.dt).astype(int)]
        unit = self._sde.kernel.amplitude * self.problem.horizon**0.5
        return np.max(np.abs(x - route), axis=-1) / unit

    def _tables(self, trust: Any) -> FlowTables:
        path, way = jax.device_get(light_jit(partial(likeliest, self.problem))())
        return FlowTables(path=path, **way._asdict(), trust=path.dtype.type(trust))

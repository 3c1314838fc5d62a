"""How a model is stepped between its data: not at all, or as its noise, domain and forcing ask."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sdes.infer.program import Scheme
from sdes.model.crossing import clearance, has_edge
from sdes.model.forcing import Forcing
from sdes.model.graph import Graph
from sdes.model.lamperti import Lamperti
from sdes.model.model import Model
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import once_jit
from sdes.twist.backward import algebra_of

MOST_CUTS = 4096, 8  # New nodes in all, and for each that there was. Past that, none are made.
PAIRS = 32  # Of the states that the data suggest, at which the noise is looked at.
OUT_OF_REACH = 4.0  # The data's distance from an edge, in SDs of an interval, that few paths cover.


class Stepping(NamedTuple):
    scheme: Scheme
    graph: Graph  # Cut at the model's sudden changes in time.
    chart: Lamperti | None = None
    crossings: bool = False
    near_edge: bool = False  # Whether paths may well reach the domain's edge.

    @classmethod
    def of(cls, model: Model, graph: Graph, euler: bool = False) -> "Stepping":
        """From the model at the job's own parameters. It needs float64."""
        if euler:
            return cls("euler", graph)
        cut = graph.cut(forcing_of(model, graph).cuts())
        graph = cut if len(cut) - len(graph) <= MOST_CUTS[0] + MOST_CUTS[1] * len(graph) else graph
        sde, t, x = model.sde, jnp.asarray(graph.end[0]), model.start.ravel()
        if algebra_of(sde).is_exact(t, x) and model.observation.is_gaussian:
            return cls("exact", graph)
        if model.free_start or model.start.shape[1] > 1:
            return cls("adapted", graph, None, edge := has_edge(sde, x), edge)
        chart = Lamperti.of(sde, graph.end, states := _suggested(model, graph), graph.usual)
        crossings = has_edge(sde, x) and (chart is None or chart.reaches_edge)
        if near := crossings:
            distances = once_jit(jax.vmap(lambda x: clearance(sde, t, x)(x)))(states)
            is_shown = model.observation.is_gaussian and model.observation.matrix.any(axis=0).all()
            near = not (is_shown and np.all(distances > OUT_OF_REACH * graph.usual**0.5))
        return cls("adapted", graph, chart, crossings, near)

    def adapted(self, model: Model) -> Model:
        model = replace(model, crossings=self.crossings)
        return self.chart.transformed(model) if self.chart else model


def forcing_of(model: Model, graph: Graph) -> Forcing:
    start = np.asarray(model.start).ravel()
    return Forcing(model.sde, start, graph.end[0], graph.end.max(), graph.usual)


def _suggested(model: Model, graph: Graph) -> Vector:
    """States (n, d) in neighbouring pairs: the start, with what a row shows of it put in."""
    rows = np.r_[0, np.flatnonzero(graph.seen[1:].any(axis=1)) + 1]
    firsts = np.unique(np.linspace(0, max(len(rows) - 2, 0), PAIRS).astype(int))
    rows = np.take(rows, np.c_[firsts, firsts + 1].ravel(), mode="clip")
    states = np.tile(np.ravel(model.start), (len(rows), 1))
    shown = model.observation.suggests(graph.values[rows, :, 0])
    for column, coordinate in enumerate(model.observation.matrix.argmax(axis=1)):
        seen = graph.seen[rows, column] & np.isfinite(shown[:, column])
        states[seen, coordinate] = shown[seen, column]
    return states

"""What was inferred from a tree, for use from Python."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.plan.kinds.trees import Trees
from pipeline.stages.infer.result import Inference
from sdes.numerics.arrays import Vector


class Paths(NamedTuple):
    """Points along every branch, from its top to the node that it is named after."""

    branches: NDArray[np.str_]  # (points,)
    times: Vector  # (points,)
    states: Vector  # (draws, points, dim), or (draws, points, landmarks, 2 or 3)


class TreeInference(Inference):
    """Estimates, a log-likelihood, and draws of the ancestors and of the paths between them."""

    _plan: Trees

    @property
    def nodes(self) -> tuple[str, ...]:
        """The names of the nodes, from the root, in the order of the tree's text."""
        return self._plan.tree.names

    def draws(self) -> Vector:
        """Joint, equally weighted draws: (draws, nodes, dim), or (draws, nodes, landmarks, dim)."""
        return self._plan.positions(self._found.draws[:, self._plan.nodes.rows, -1])

    def ancestor(self, *names: str) -> Vector:
        """The draws of the most recent common ancestor of the named nodes."""
        return self.draws()[:, self._plan.tree.ancestor(*names)]

    def paths(self) -> Paths:
        """The same draws, along the branches."""
        branches, times, states = self._plan.along(self._found.draws)
        return Paths(np.take(self.nodes, branches), times, self._plan.positions(states))

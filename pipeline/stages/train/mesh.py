"""Arrays on a mesh of all devices of all processes."""

import math
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from pipeline.engine import devices


class Devices:
    def __init__(self) -> None:
        self._mesh = devices.mesh()
        self.everywhere = NamedSharding(self._mesh, PartitionSpec())

    def share(self, size: int) -> tuple[Any, Any]:
        """This process's rows out of `size`, and which are real.

        Where the devices do not divide the rows evenly, the last row is repeated as padding.
        """
        each = math.ceil(size / self._mesh.size) * len(self._mesh.local_devices)
        rows = jax.process_index() * each + np.arange(each)
        return np.minimum(rows, size - 1), rows < size

    def place(self, local: Any, *axes: str | None) -> jax.Array:
        """This process's part of an array that is split along the axis marked "data", if any."""
        sharding = NamedSharding(self._mesh, PartitionSpec(*axes))
        return jax.make_array_from_process_local_data(sharding, np.asarray(local))

    def replicated(self, tree: Any) -> Any:
        return jax.tree.map(self.place, tree)

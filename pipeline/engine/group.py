"""Hosts that are the ranks of one JAX group."""

from collections.abc import Callable
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from pipeline.engine import cluster, pause
from pipeline.engine.host import Host
from pipeline.engine.pool import explained
from pipeline.errors import Lost, Paused


class Group:
    """They get their GPUs all at once or not at all, so two runs cannot each hold half.

    Without GPUs they reserve no core, and share their nodes with the pool.
    """

    def __init__(self, layout: cluster.Layout, devices: int | None) -> None:
        self.layout, self.devices = layout, devices
        self.hosts: list[Any] = []
        self.members: list[dict[str, Any]] = []  # Where each rank is, once they have joined.
        self._place: Any = None
        self._closed = False

    def start(self, make_room: Callable[[], None]) -> None:
        """Returns once the ranks have joined. It calls `make_room` while they wait for a place."""
        size, gpu, nodes = self.layout.trainers, self.layout.gpu, self.layout.hosts
        self._place = ray.util.placement_group(
            [{"GPU": 1} if gpu else {"memory": 1}] * size,
            "PACK" if gpu else "SPREAD",
            bundle_label_selector=[{"ray.io/node-id": f"in({','.join(nodes)})"}] * size,
        )
        remote: Any = ray.remote(num_cpus=0, num_gpus=int(gpu))(Host)
        for rank in range(size):
            place = PlacementGroupSchedulingStrategy(self._place, rank)
            self.hosts.append(
                remote.options(scheduling_strategy=place).remote(gpu, None, self.devices)
            )
        placed = False
        while not placed:
            if not (placed := self._place.wait(1)) and gpu:
                make_room()
            if pause.is_set():
                raise Paused
            if self._closed or nodes - cluster.nodes().keys():
                raise Lost("A node was lost before training began.")
        address = gather([self.hosts[0].address.remote()])[0] if size > 1 else ""
        self.members = gather([h.join.remote(i, size, address) for i, h in enumerate(self.hosts)])

    def close(self) -> None:
        self._closed = True
        for host in self.hosts:
            ray.kill(host)
        if self._place:
            ray.util.remove_placement_group(self._place)


def gather(calls: list[Any]) -> list[Any]:
    """Every rank's answer. The first failure is raised at once: the others may hang on it."""
    pending = calls
    try:
        while pending:
            done, pending = ray.wait(pending)
            ray.get(done)
        return ray.get(calls)
    except ray.exceptions.RayError as error:
        raise explained(error) from None

"""Hosts that are the ranks of one JAX group."""

from collections.abc import Callable
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from pipeline.engine import cluster, pause, watch
from pipeline.engine.host import Host
from pipeline.errors import Lost, Paused


class Group:
    """They get their GPUs all at once or not at all, so two runs cannot each hold half.

    Without GPUs they reserve no core, and share their nodes with the pool.
    """

    def __init__(self, layout: cluster.Layout, devices: int | None) -> None:
        self.layout, self.devices = layout, devices
        self.hosts: list[Any] = []
        self.members: list[dict[str, Any]] = []  # Where each rank is, once they have joined.
        self._ranks: list[watch.Member] = []
        self._place: Any = None
        self._closed = False

    def start(self, make_room: Callable[[], None], patience: float) -> None:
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

        def check() -> bool:
            if pause.is_set():
                raise Paused
            if self._closed or nodes - cluster.nodes().keys():
                raise Lost("A node was lost before training began.")
            return False

        def is_placed() -> bool:
            if not (placed := self._place.wait(1)) and gpu:
                make_room()
            return placed

        watch.queue(is_placed, f"room for {size} training processes", check)
        check()
        self._ranks = [watch.started(h, f"rank {i}", check) for i, h in enumerate(self.hosts)]
        alone = len({rank.node_id for rank in self._ranks}) == 1
        (address,) = self.gather([self.hosts[0].address.remote(alone)], patience)
        joins = [host.join.remote(i, size, address, patience) for i, host in enumerate(self.hosts)]
        self.members = self.gather(joins, patience)

    def gather(self, calls: list[Any], patience: float) -> list[Any]:
        """The answers to a call on each rank, in order."""
        try:
            return watch.answers(dict(zip(calls, self._ranks, strict=False)), patience)
        except watch.Missing as error:
            raise error if self._closed else error.quoted() from None

    def close(self) -> None:
        self._closed = True
        for host in self.hosts:
            ray.kill(host)
        if self._place:
            ray.util.remove_placement_group(self._place)

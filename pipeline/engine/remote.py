"""The engine that is Ray. It reaches Ray only when work is first asked of it."""

import contextlib
from typing import TYPE_CHECKING

from pipeline.engine import Engine, Workers, cluster
from pipeline.record import Record
from pipeline.record.folder import RunFolder

if TYPE_CHECKING:
    from pipeline.engine.actors import Actors
    from pipeline.plan.kind import Plan


class Ray(Engine, contextlib.ExitStack):
    """The cluster at `address`, or an embedded one. By default it takes one part in `share`."""

    def __init__(self, address: str | None = None, share: int = 1) -> None:
        super().__init__()
        self._address, self._share = address, share
        self._actors: Actors | None = None

    def start(self, plan: "Plan") -> None:
        self._reach(plan.job.resources.cpus)

    def pool(self, kind: type, plan: "Plan", record: Record) -> Workers:
        assert isinstance(record, RunFolder)
        return self._reach(plan.job.resources.cpus).pool(kind, plan.job.resources, record)

    def ranks(self, kind: type, plan: "Plan", record: Record) -> Workers:
        assert isinstance(record, RunFolder)
        return self._reach(plan.job.resources.cpus).ranks(kind, plan.job.resources, record)

    def _reach(self, cpus: int | None) -> "Actors":
        if self._actors is None:
            self.enter_context(cluster.connected(self._address, cpus))
            from pipeline.engine.actors import Actors  # Ray reads its settings as it is imported.

            self._actors = Actors(self._share)
            self.callback(self._actors.close)
        return self._actors

"""The engine that is Ray. It reaches Ray only when work is first asked of it."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.engine import Engine, Workers, cluster, devices, embedded, logs
from pipeline.plan.schema import Resources
from pipeline.record import Record
from pipeline.record.folder import RunFolder

if TYPE_CHECKING:
    from pipeline.engine.actors import Actors
    from pipeline.plan.kind import Plan


class Ray(Engine, contextlib.ExitStack):
    """Ray as this process already has it, else the cluster at `address`, else an embedded one.

    By default it takes one part in `share` of that.
    """

    def __init__(self, address: str | None = None, share: int = 1) -> None:
        super().__init__()
        devices.leave_exclusive_gpus()
        self._address, self._share = address, share
        self._actors: Actors | None = None
        self._scratch: Path | None = None  # That of an embedded Ray.

    def start(self, plan: "Plan", record: Record) -> None:
        self._reach(plan, record)

    def width(self, plan: "Plan", record: Record) -> int:
        return self._reach(plan, record).pool_layout(_resources(plan)).generators

    def pool(self, kind: type, plan: "Plan", record: Record) -> Workers:
        assert isinstance(record, RunFolder)
        return self._reach(plan, record).pool(kind, _resources(plan), record)

    def ranks(self, kind: type, plan: "Plan", record: Record) -> Workers:
        assert isinstance(record, RunFolder)
        return self._reach(plan, record).ranks(kind, _resources(plan), record)

    def keep_logs(self, record: Record) -> Path | None:
        assert isinstance(record, RunFolder)
        if self._scratch:
            logs.write(record.logs, logs.node_name(), logs.local_tails(self._scratch))
        elif self._actors:
            from pipeline.engine import watch

            for node, texts in watch.all_logs():
                logs.write(record.logs, node, texts)
        return record.logs if record.logs.exists() else None

    def _reach(self, plan: "Plan", record: Record) -> "Actors":
        assert isinstance(record, RunFolder)
        if self._actors is None:
            if not self.enter_context(cluster.connected(self._address)):
                self._scratch = self.enter_context(
                    embedded.running(plan.job.resources, record.logs)
                )
            from pipeline.engine.actors import Actors  # Ray reads its settings as it is imported.

            self._actors = Actors(self._share)
            self.callback(self._actors.close)
        if self._scratch:
            logs.direct(self._scratch, record.logs)
        return self._actors


def _resources(plan: "Plan") -> Resources:
    return cluster.wanted(plan.job, cluster.nodes())

"""The Zarr store of adjoint paths. docs/architecture.md describes its layout."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr

from pipeline import files
from pipeline.errors import InputError, RunError
from pipeline.plan import identity
from pipeline.record import places
from pipeline.record.shards import FORMAT, BadShard, Column, Shards
from sdes.adjoint import pilot
from sdes.adjoint.cloud import Cloud, Health
from sdes.adjoint.tilt import Tilt
from sdes.model.problem import Problem

KIND = "adjoint-bridges store"


class Store(Shards):
    @staticmethod
    def check(location: Any, wanted: identity.Identity, any_start: bool) -> bool:
        """Whether a store is ready at `location`. Anything but this job's store is refused."""
        try:
            attributes: dict[str, Any] = dict(
                zarr.open_group(places.reach(location), mode="r").attrs
            )
        except FileNotFoundError:
            if "://" in str(location) or not any(Path(location).glob("[!z]*")):
                return False
            attributes = {}
        except InputError:
            raise
        except ImportError:
            raise InputError("data.store: a URL needs the `s3` extra of adjoint-bridges.") from None
        except Exception as error:
            raise InputError(f"data.store: cannot open {location}: {error}") from None
        if attributes.get("kind") != KIND:
            raise InputError(f"data.store: {location} holds something other than a store of paths.")
        files.check_format(attributes["format"], FORMAT, location)
        stored = attributes["job"]
        if any_start and not attributes["tilted"]:
            stored = stored | {key: v for key, v in wanted.items() if key.startswith("start")}
        if found := identity.conflicts(stored, wanted):
            raise InputError(
                f"{location} holds the paths of a different job: {found}. "
                "Choose another --out or data.store."
            )
        return attributes["ready"]

    @classmethod
    def for_job(
        cls, location: Any, wanted: identity.Identity, problem: Problem, plan: pilot.Plan
    ) -> Self:
        """An empty store."""
        n, dtype = wanted["data.shard_paths"], wanted["dtype"]
        times, dim = problem.steps + 1, problem.sde.dim
        attributes = {
            "kind": KIND,
            "job": wanted,
            "fingerprint": identity.fingerprint(wanted),
            "substeps": plan.substeps,
            "tilted": plan.tilt is not None,
        }
        columns = {
            "paths": Column("path time coordinate", (n, times, dim), dtype),
            "log_weights": Column("path time", (n, times), dtype),
            "origins": Column("path time", (n, times), "int32"),
            "ends": Column("path coordinate", (n, dim), dtype),
        } | dict.fromkeys(Health._fields, Column("shard time", (1, times), "float32"))
        tables = {"time": ("time", problem.grid)}
        for name, table in (plan.tilt._asdict() if plan.tilt else {}).items():
            tables[f"tilt_{name}"] = "time coordinate", np.asarray(table, dtype)
        return cls.create(location, attributes, columns, tables)

    @property
    def shard_paths(self) -> int:
        return self.attributes["job"]["data.shard_paths"]

    @property
    def rows(self) -> dict[str, int]:
        """The first stores have no attribute for this."""
        return dict.fromkeys(Cloud._fields, self.shard_paths) | dict.fromkeys(Health._fields, 1)

    def plan(self) -> pilot.Plan:
        if not self.attributes["tilted"]:
            return pilot.Plan(self.attributes["substeps"])
        try:
            tilt = Tilt(*(self.table(f"tilt_{name}") for name in Tilt._fields))
        except BadShard:
            raise RunError(f"The tilt in {self.location} is damaged. Remove the store.") from None
        return pilot.Plan(self.attributes["substeps"], tilt)

    def write(self, index: int, cloud: Cloud, health: Health) -> None:
        rows = {name: np.asarray(values)[None] for name, values in health._asdict().items()}
        self.put(index, cloud._asdict() | rows)

    def read(self, index: int, first: int = 0, last: int | None = None) -> Cloud:
        """The paths `first` to `last` of a shard, with all of its end points."""
        self.check_complete(index)
        parts = [self.get(index, name, first, last) for name in Cloud._fields[:-1]]
        return Cloud._make([*parts, self.get(index, "ends")])

    def health(self, index: int) -> Health:
        return Health(*(self.get(index, name)[0] for name in Health._fields))

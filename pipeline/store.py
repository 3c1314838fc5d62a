"""The Zarr store of adjoint paths. docs/architecture.md describes its layout."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr
from filelock import FileLock
from zarr.codecs import Crc32cCodec

from pipeline import files
from pipeline.errors import InputError, RunError
from pipeline.job import identity
from pipeline.job.schema import Job, settled
from sdes.cloud import Cloud, Health
from sdes.pilot import Plan
from sdes.tilt import Tilt

FORMAT = 1
KIND = "adjoint-bridges store"
CHUNK_BYTES = 4 * 2**20


class BadShard(RunError):
    """A shard is unfinished, missing or corrupt."""


class Store:
    def __init__(self, location: str, writable: bool = False) -> None:
        self.location = location
        self._group = zarr.open_group(location, mode="r+" if writable else "r")
        self.attributes: dict[str, Any] = dict(self._group.attrs)
        files.check_format(self.attributes["format"], FORMAT, location)
        self.shard_paths: int = self.attributes["job"]["data.shard_paths"]
        self._arrays: dict[str, Any] = {}

    @staticmethod
    def check(location: str, wanted: identity.Identity) -> bool:
        """Whether a store is ready at `location`. Anything but this job's store is refused."""
        try:
            attributes: dict[str, Any] = dict(zarr.open_group(location, mode="r").attrs)
        except FileNotFoundError:
            _check_bucket(location)
            if "://" in location or not any(Path(location).glob("[!z]*")):
                return False
            attributes = {}
        except ImportError:
            raise InputError("data.store: a URL needs the `s3` extra of adjoint-bridges.") from None
        except Exception as error:
            raise InputError(f"data.store: cannot open {location}: {error}") from None
        if attributes.get("kind") != KIND:
            raise InputError(f"data.store: {location} holds something other than a store of paths.")
        files.check_format(attributes["format"], FORMAT, location)
        stored = attributes["job"]
        if not (attributes["tilted"] or stored["method"].startswith("db_")):  # Any start will do.
            stored = stored | {key: v for key, v in wanted.items() if key.startswith("start")}
        if found := identity.conflicts(stored, wanted):
            raise InputError(
                f"{location} holds the paths of a different job: {found}. "
                "Choose another --out or data.store."
            )
        return attributes["ready"]

    @classmethod
    def create(
        cls, location: str, job: Job, wanted: identity.Identity, dim: int, plan: Plan
    ) -> Self:
        """An empty store. It counts only once `ready` is set, so a crash here is harmless."""
        attributes: dict[str, Any] = {
            "kind": KIND,
            "format": FORMAT,
            "ready": False,
            "job": wanted,
            "fingerprint": identity.fingerprint(wanted),
            "substeps": plan.substeps,
            "tilted": plan.tilt is not None,
        }
        group = zarr.open_group(location, mode="a", attributes=attributes)
        sizes = {"path": 0, "shard": 0, "time": job.steps + 1, "coordinate": dim}

        def add(name: str, axes: str, dtype: Any, rows: int) -> Any:
            shape = tuple(sizes[axis] for axis in axes.split())
            return group.create_array(
                name,
                shape=shape,
                chunks=(rows, *shape[1:]),
                dtype=dtype,
                compressors=[Crc32cCodec()],
                fill_value=np.nan if np.dtype(dtype).kind == "f" else -1,
                dimension_names=axes.split(),
                overwrite=True,
            )

        shard, row = settled(job.data.shard_paths), sizes["time"] * np.dtype(job.dtype).itemsize
        add("paths", "path time coordinate", job.dtype, _chunk_rows(shard, row * dim))
        add("log_weights", "path time", job.dtype, _chunk_rows(shard, row))
        add("origins", "path time", "int32", _chunk_rows(shard, row))
        add("ends", "path coordinate", job.dtype, shard)
        for name in Health._fields:
            add(name, "shard time", "float32", 1)
        add("complete", "shard", "int8", 1)
        add("time", "time", "float64", sizes["time"])[:] = np.linspace(
            0, job.horizon, job.steps + 1
        )
        for name, table in (plan.tilt._asdict() if plan.tilt else {}).items():
            add(f"tilt_{name}", "time coordinate", job.dtype, sizes["time"])[:] = table
        group.attrs.update({**attributes, "ready": True})
        return cls(location, writable=True)

    def grow(self, shards: int) -> None:
        """Makes room for `shards` shards. A store never shrinks."""
        sizes = dict.fromkeys(Cloud._fields, shards * self.shard_paths)
        for name, size in (sizes | dict.fromkeys([*Health._fields, "complete"], shards)).items():
            if (array := self._array(name)).shape[0] < size:
                array.resize((size, *array.shape[1:]))

    def plan(self) -> Plan:
        if not self.attributes["tilted"]:
            return Plan(self.attributes["substeps"])
        try:
            tilt = Tilt(*(self._read(f"tilt_{name}", slice(None)) for name in Tilt._fields))
        except BadShard:
            raise RunError(f"The tilt in {self.location} is damaged. Remove the store.") from None
        return Plan(self.attributes["substeps"], tilt)

    def write(self, index: int, cloud: Cloud, health: Health) -> None:
        """Writes a shard, which shares no chunk with another, and then its completion record."""
        self._array("complete")[index] = -1
        offset = index * self.shard_paths
        for name, values in cloud._asdict().items():
            array, values = self._array(name), np.asarray(values)
            size = array.chunks[0]
            for first in range(0, len(values), size):  # Zarr copies what is more than one chunk.
                array[offset + first : offset + first + size] = values[first : first + size]
        for name, values in health._asdict().items():
            self._array(name)[index] = np.asarray(values)
        self._array("complete")[index] = 1

    def read(self, index: int, first: int = 0, last: int | None = None) -> Cloud:
        """The paths `first` to `last` of a shard, with all of its end points."""
        offset, size = index * self.shard_paths, self.shard_paths
        self._read("complete", slice(index, index + 1))
        rows = slice(offset + first, offset + (size if last is None else last))
        spans = rows, rows, rows, slice(offset, offset + size)
        return Cloud(*map(self._read, Cloud._fields, spans))

    def health(self, index: int) -> Health:
        return Health(*(self._read(name, slice(index, index + 1))[0] for name in Health._fields))

    def is_sound(self, index: int) -> bool:
        """Whether the shard is complete, and every byte of it is there and passes its checksum."""
        try:
            self.read(index), self.health(index)
        except BadShard:
            return False
        return True

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            array: Any = self._group[name]  # Zarr would search each chunk for only fill values.
            self._arrays[name] = array.with_config({"write_empty_chunks": True})
        return self._arrays[name]

    def _read(self, name: str, rows: slice) -> Any:
        """Zarr gives the fill value for an absent chunk, so no stored value may equal it."""
        array = self._array(name)
        try:
            values = array[rows]
        except (ValueError, IndexError) as error:
            raise BadShard(f"{self.location}/{name} is corrupt from row {rows.start}.") from error
        leading = values.reshape(len(values), -1)[:, 0] if len(values) else np.array([np.nan])
        if np.any(np.isnan(leading) if leading.dtype.kind == "f" else leading < 0):
            raise BadShard(f"{self.location}/{name} has a gap from row {rows.start}.")
        return values


@contextlib.contextmanager
def writing(location: str) -> Iterator[None]:
    """Lets one run at a time make a local store's shards; the others wait for it."""
    path = Path(location)
    if "://" in location or not os.access(files.nearest_existing(path.parent), os.W_OK):
        yield
        return
    with FileLock(path.with_name(f".{path.name}.lock")):
        yield


def _check_bucket(location: str) -> None:
    if location.startswith("s3://"):
        import fsspec

        bucket = location.split("/")[2]
        try:
            fsspec.filesystem("s3").call_s3("head_bucket", Bucket=bucket)
        except FileNotFoundError:
            raise InputError(f"data.store: there is no bucket '{bucket}'.") from None
        except PermissionError:
            pass  # Credentials can be for one prefix only.


def _chunk_rows(shard_paths: int, row_bytes: int) -> int:
    """The most rows that divide a shard and keep a chunk to about CHUNK_BYTES."""
    least = math.ceil(shard_paths * row_bytes / CHUNK_BYTES)
    return shard_paths // next((n for n in range(least, shard_paths) if not shard_paths % n), 1)

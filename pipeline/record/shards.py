"""A Zarr group whose arrays are written a shard at a time, with checksums and no silent gaps."""

import contextlib
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from pipeline import files
from pipeline.errors import Lost
from pipeline.record import locks, places

FORMAT = 1
CHUNK_BYTES = 4 * 2**20
WRITER_SECONDS = 24 * 3600  # The longest wait for another run that is filling the store.


class BadShard(Lost):
    """A shard is unfinished, missing or corrupt."""


class Column(NamedTuple):
    """One shard's part of an array. No row may begin with NaN or with a negative integer."""

    axes: str  # Their names, with spaces between.
    shape: tuple[int, ...]
    dtype: Any


class Shards:
    def __init__(self, location: Any, writable: bool = False) -> None:
        self.location, self._folder = location, places.folder(location)
        if self._folder:
            files.afresh(self._folder / "zarr.json")
        self._group = zarr.open_group(places.reach(location), mode="r+" if writable else "r")
        self.attributes: dict[str, Any] = dict(self._group.attrs)
        files.check_format(self.attributes["format"], FORMAT, location)
        self._arrays: dict[str, Any] = {}

    @classmethod
    def create(
        cls,
        location: Any,
        attributes: Mapping[str, Any],
        columns: Mapping[str, Column],
        tables: Mapping[str, tuple[str, Any]] = {},
    ) -> Self:
        """An empty group. It counts only once `ready` is set, so a crash here is harmless.

        `tables` are the axes and values of arrays that belong to no shard.
        """
        rows = {name: column.shape[0] for name, column in columns.items()}
        attributes = {**attributes, "format": FORMAT, "rows": rows, "ready": False}
        group = zarr.open_group(places.reach(location), mode="a", attributes=attributes)

        def add(name: str, column: Column, length: int, chunk: int) -> Any:
            return group.create_array(
                name,
                shape=(length, *column.shape[1:]),
                chunks=(chunk, *column.shape[1:]),
                dtype=column.dtype,
                compressors=[Crc32cCodec()],
                fill_value=np.nan if np.dtype(column.dtype).kind == "f" else -1,
                dimension_names=column.axes.split(),
                overwrite=True,
            )

        for name, column in {**columns, "complete": Column("shard", (1,), "int8")}.items():
            add(name, column, 0, _chunk_rows(column))
        for name, (axes, table) in tables.items():
            add(name, Column(axes, table.shape, table.dtype), len(table), len(table))[:] = table
        group.attrs.update({**attributes, "ready": True})
        return cls(location, writable=True)

    @property
    def rows(self) -> dict[str, int]:
        """How many rows of each array a shard has."""
        return self.attributes["rows"]

    def grow(self, shards: int) -> None:
        """Makes room for `shards` shards. It never shrinks."""
        for name, rows in (self.rows | {"complete": 1}).items():
            if (array := self._array(name)).shape[0] < shards * rows:
                array.resize((shards * rows, *array.shape[1:]))

    def seal(self, rows: int) -> None:
        """Leaves a plain Zarr group, of arrays with so many rows."""
        for name in self.rows:
            (array := self._array(name)).resize((rows, *array.shape[1:]))
        del self._group["complete"]
        self._group.attrs.put({})

    def put(self, index: int, arrays: Mapping[str, Any]) -> None:
        """Writes a shard, which shares no chunk with another, and then its completion record."""
        if self._folder:
            self._chunk("complete", index).unlink(missing_ok=True)
        else:
            self._array("complete")[index] = -1
        for name, rows in self.rows.items():
            self._write(name, index * rows, np.asarray(arrays[name]))
        self._write("complete", index, np.ones(1))

    def get(self, index: int, name: str, first: int = 0, last: int | None = None) -> Any:
        """The rows `first` to `last` of a shard's part of one array."""
        rows = self.rows[name]
        return self.table(name, index * rows + first, index * rows + (last or rows))

    def check_complete(self, index: int) -> None:
        self.table("complete", index, index + 1)

    def is_sound(self, index: int) -> bool:
        """Whether the shard is complete, and every byte of it is there and passes its checksum."""
        if self._folder and not self._chunk("complete", index).exists():
            return False  # At worst it is made again.
        try:
            self.check_complete(index)
            for name in self.rows:
                self.get(index, name)
        except BadShard:
            return False
        return True

    def table(self, name: str, first: int = 0, last: int | None = None) -> Any:
        """Rows of an array. They may have been looked for before another node had written them."""
        try:
            return self._read(name, first, last)
        except BadShard:
            if not self._folder:
                raise
        length, size = self._array(name).shape[0], self._array(name).chunks[0]
        for row in range(first - first % size, last or length, size):
            files.afresh(self._chunk(name, row))
        return self._read(name, first, last)

    def _write(self, name: str, offset: int, values: Any) -> None:
        size = (array := self._array(name)).chunks[0]
        if values.shape != (self.rows.get(name, 1), *array.shape[1:]):
            raise ValueError(f"A shard's {name} cannot have the shape {values.shape}.")
        for first in range(0, len(values), size):  # Zarr copies what is more than one chunk.
            part = values[first : first + size].astype(array.dtype, copy=False)
            if self._folder:
                places.write_chunk(self._chunk(name, offset + first), part)
            else:
                array[offset + first : offset + first + size] = part

    def _chunk(self, name: str, row: int) -> Path:
        assert self._folder
        array = self._array(name)
        return self._folder / name / f"c/{row // array.chunks[0]}{'/0' * (array.ndim - 1)}"

    def _read(self, name: str, first: int, last: int | None) -> Any:
        """Zarr gives the fill value for an absent chunk, so no stored value may equal it."""
        try:
            values = self._array(name)[first:last]
        except (ValueError, IndexError) as error:
            raise BadShard(f"{self.location}/{name} is corrupt from row {first}.") from error
        leading = values.reshape(len(values), -1)[:, 0] if len(values) else np.array([np.nan])
        if np.any(np.isnan(leading) if leading.dtype.kind == "f" else leading < 0):
            raise BadShard(f"{self.location}/{name} has a gap from row {first}.")
        return values

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            array: Any = self._group[name]  # Zarr would search each chunk for only fill values.
            self._arrays[name] = array.with_config({"write_empty_chunks": True})
        return self._arrays[name]


@contextlib.contextmanager
def writing(location: Any) -> Iterator[None]:
    """Lets one run at a time make the shards in a local folder; the others wait for it."""
    path = places.folder(location)
    if path is None or not os.access(files.nearest_existing(path.parent), os.W_OK):
        yield
        return
    with locks.held(path.with_name(f".{path.name}.lock"), WRITER_SECONDS):
        yield


def _chunk_rows(column: Column) -> int:
    """The most rows that divide a shard and keep a chunk to about CHUNK_BYTES."""
    rows, size = column.shape[0], math.prod(column.shape) * np.dtype(column.dtype).itemsize
    least = math.ceil(size / CHUNK_BYTES)
    return rows // next((n for n in range(least, rows) if not rows % n), 1)

"""Where a store lies: in a folder, behind a URL or in memory, and what each of those needs."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from zarr.storage import FsspecStore

from pipeline.errors import InputError


def folder(location: Any) -> Path | None:
    local = isinstance(location, str | Path) and "://" not in str(location)
    return Path(location) if local else None


def reach(location: Any) -> Any:
    """What Zarr is to open."""
    if isinstance(location, str) and location.startswith("s3://") and not _may_list(location):
        return _Unlisted.from_url(location, allowed_exceptions=(FileNotFoundError, PermissionError))
    return location


def write_chunk(path: Path, values: Any) -> None:
    """The bytes that Zarr would write, without its two copies of them and its event loop."""
    data = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).view("B")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{os.uname().nodename}-{os.getpid()}.partial")
    try:
        with draft.open("wb") as file:
            file.write(data.data)
            file.write(google_crc32c.value(data).to_bytes(4, "little"))
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


class _Unlisted(FsspecStore):
    """To one who may not list a bucket, S3 says that a missing key is forbidden."""

    async def exists(self, key: str) -> bool:
        try:
            return await super().exists(key)
        except PermissionError:
            return False


@cache
def _may_list(location: str) -> bool:
    import fsspec

    bucket = location.split("/")[2]
    try:
        fsspec.filesystem("s3").call_s3("list_objects_v2", Bucket=bucket, MaxKeys=1)
    except FileNotFoundError:
        raise InputError(f"data.store: there is no bucket '{bucket}'.") from None
    except PermissionError as error:
        code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
        if code != "AccessDenied":  # The credentials themselves are wrong.
            raise
        return False
    return True

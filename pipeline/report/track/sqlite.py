"""MLflow's SQLite file: never left half made, and usable where there are no file locks."""

import shutil
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote

from pipeline.record import locks


def file_of(uri: str) -> Path | None:
    local = uri.startswith("sqlite:///")
    return Path(uri.removeprefix("sqlite:///")).absolute() if local else None


def opened(uri: str) -> str:
    """The URI to give MLflow. If it names a SQLite file, that is ready for use."""
    if not (file := file_of(uri)):
        return uri
    with locks.held(file.with_name(f".{file.name}.lock")):
        if not file.exists():
            _create(file)
        _recover(file)
    return address(file)


def address(file: Path) -> str:
    """Without file locks, SQLite is told to make the folder `FILE.lock` in place of one."""
    if locks.are_supported(file.parent):
        return f"sqlite:///{file}"
    from sqlalchemy import URL

    options = {"uri": "true", "vfs": "unix-dotfile"}
    return URL.create("sqlite", database=_name(file), query=options).render_as_string()


def _recover(file: Path) -> None:
    """Removes the `FILE.lock` of a killed process, and undoes what that had half written."""
    if (mark := Path(f"{file}.lock")).is_dir() and locks.is_stale(mark):
        # Before 3.47, SQLite does not roll a journal back while it uses such a folder.
        with closing(sqlite3.connect(f"{_name(file)}?vfs=unix-none", uri=True)) as database:
            database.execute("PRAGMA schema_version")
        with suppress(FileNotFoundError):
            mark.rmdir()


def _name(file: Path) -> str:
    """It has no slash, or MLflow would make its folders below one called `file:`."""
    return f"file:{quote(str(file), safe='')}"


def _create(file: Path) -> None:
    """MLflow builds its tables in many steps, and a database stopped between them is unusable."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    draft = file.with_name(f".{file.name}.tmp")
    with tempfile.TemporaryDirectory() as scratch:
        built = Path(scratch) / "mlflow.db"
        store = SqlAlchemyStore(address(built), (file.parent / "mlartifacts").as_uri())
        store.engine.dispose()  # Closing it leaves all that was written in the one file.
        shutil.copyfile(built, draft)
    draft.replace(file)

"""The commands that send runs to a cluster, and look after them there."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Typer

from pipeline.console import console

app = Typer()
Folder = Annotated[Path, Argument(metavar="DIR", help="A run folder, or a folder of them.")]


@app.command()
def status(folder: Folder) -> None:
    """Show how far runs have come, and their last error."""
    from pipeline.folder import RunFolder, find_runs
    from pipeline.status import describe

    for run in find_runs(folder) or [RunFolder(folder)]:
        for name, value in describe(run).items():
            console.print(f"{name + ':':<12}{value}")
        console.print()

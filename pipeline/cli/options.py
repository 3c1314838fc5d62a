"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

JobName = Annotated[
    str, Argument(metavar="JOB", help="A job file, a bundled job's name or a run folder.")
]
Overrides = Annotated[
    list[str] | None, Argument(metavar="[KEY=VALUE]...", help="Keys to change, as in sde.dim=200.")
]
Out = Annotated[Path | None, Option(help="The run folder. By default it is under runs/.")]
RayAddress = Annotated[
    str | None, Option(help="A running Ray cluster. By default Ray is embedded.")
]
Slurm = Annotated[
    str | None, Option(metavar="PROFILE", help="A site profile's file, or `cpu` or `gpu`.")
]
RayJobs = Annotated[str | None, Option(metavar="URL", help="A Ray cluster's Jobs API.")]
RemoteOut = Annotated[
    str | None, Option(metavar="DIR", help="The folder on the Ray cluster. By default --out.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Prepare the folder and print the script.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A run folder, or a folder of them.")]

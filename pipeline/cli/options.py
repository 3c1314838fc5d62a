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

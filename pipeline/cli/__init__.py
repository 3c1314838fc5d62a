"""The `bridges` command. Commands import what they need, so that help and refusals are quick."""

import gc
import os
import signal
import sys

import typer

from pipeline.cli import check, cluster, results, runs
from pipeline.console import errors, redact
from pipeline.engine import devices
from pipeline.errors import PAUSED, InputError, Paused, RunError

app = typer.Typer(
    help="Learn diffusion bridges from adjoint trajectories.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(runs.app)
app.add_typer(check.app)
app.add_typer(cluster.app)
app.add_typer(results.app)


def main() -> None:
    gc.set_threshold(50_000)  # The collector would otherwise take a sixth of the import time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads only slow small matrices.
    os.environ.setdefault("RAY_DISABLE_FAILURE_SIGNAL_HANDLER", "1")  # SIGTERM is no crash.
    devices.set_up()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="bridges")
    except Paused:
        errors.print("Paused. Run the same command again to go on.")
        sys.exit(PAUSED)
    except (InputError, RunError, OSError) as error:
        lines = [f"Error: {error}", *getattr(error, "__notes__", [])]
        errors.print(redact("\n".join(lines)), style="red")
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # Nothing is left to collect that the end of the process will not.

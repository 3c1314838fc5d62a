"""The commands that use what runs have left."""

import warnings
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option, Typer

from pipeline.cli.options import Folder, RayAddress
from pipeline.cli.runs import become_driver
from pipeline.console import console, redact, warn
from pipeline.errors import InputError

app = Typer()
FEW_BLOCKS = 16  # These are drawn sooner than Ray starts.


@app.command()
def sample(
    folder: Annotated[Path, Argument(metavar="DIR", help="A trained run's folder.")],
    n: Annotated[int, Option("--n", "-n", min=1, max=10**8, help="How many bridges.")] = 100,
    start: Annotated[str | None, Option(help="A number, or numbers with commas.")] = None,
    end: Annotated[str | None, Option(help="The end, for a run over many end points.")] = None,
    steps: Annotated[int | None, Option(min=1, help="Equal time steps.")] = None,
    points: Annotated[int | None, Option(min=1, help="Landmarks, for a run on shapes.")] = None,
    seed: Annotated[int, Option(min=0, max=2**31 - 1)] = 0,
    correct: Annotated[
        Literal["none", "resample", "chain"],
        Option(help="Turn weighted bridges into plain ones, by resampling or a Metropolis chain."),
    ] = "none",
    smc: Annotated[
        bool, Option("--smc", help="Resample along the path, if whole paths' weights are uneven.")
    ] = False,
    out: Annotated[
        Path | None, Option(help="A new .zarr, .csv or .tps. By default it is in DIR/samples.")
    ] = None,
    ray_address: RayAddress = None,
) -> None:
    """Draw bridges from a trained run."""
    from pipeline.record.folder import RunFolder

    run = RunFolder(folder)
    if run.job().has_data:
        raise InputError(
            f"{folder} holds no bridges. Its paths are in results/, and pipeline.load(...).draws() "
            "gives draws of them."
        )
    origin, target = _numbers(start, "--start"), _numbers(end, "--end")
    become_driver(ray_address, run.job().resources.gpus)
    from pipeline.engine.local import Local
    from pipeline.engine.remote import Ray
    from pipeline.report import export
    from pipeline.run import load
    from pipeline.stages import sample as stage
    from pipeline.stages.bridge import Bridge, request

    taken = len(list(run.path.glob("samples/[!.]*")))
    names = (run.path / "samples" / f"{number}.zarr" for number in range(1, taken + 2))
    out = out or next(name for name in names if not name.exists())
    export.check(out)
    with warnings.catch_warnings(record=True) as caught:
        bridge = load(folder, points=points)
        assert isinstance(bridge, Bridge)
        learned, asked = request(bridge, seed, origin, n, steps, target)
        export.check_axes(out, learned.plan.axes)
        whole = smc or asked.blocks == 1  # Resampling along the path needs all of them at once.
        draw = bridge.sample(seed, origin, n, times=steps, end=target, smc=smc) if whole else None
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(message)
    if draw:
        stage.save(learned.plan, draw, out, seed, correct)
    else:
        with Ray(ray_address) as ray:
            engine = ray if ray_address or asked.blocks > FEW_BLOCKS else Local()
            stage.save_many(learned, asked._replace(points=points), run, engine, out, correct)
    console.print(f"Bridges: {out}")


@app.command()
def compare(
    folders: Annotated[
        list[Path], Argument(metavar="DIR...", help="Run folders, or their folder.")
    ],
    format: Annotated[Literal["markdown", "csv", "latex"], Option()] = "markdown",
) -> None:
    """Print and log a table over runs: the mean and SD over seeds, the cost beside the error."""
    from pipeline.record.folder import SWEEP_FILE, find_runs
    from pipeline.report import table
    from pipeline.report.track import ui
    from pipeline.studies import sweep

    if len(folders) == 1 and (folders[0] / SWEEP_FILE).exists():
        console.print(table.render(sweep.tabulate(folders[0].absolute()), format), end="")
        return
    found = {folder: find_runs(folder) for folder in folders}
    for folder in (folder for folder, runs in found.items() if not runs):
        raise InputError(f"There are no run folders in {folder}.")
    runs = list({run.path: run for each in found.values() for run in each}.values())
    console.print(table.render(result := table.of_runs(runs), format), end="")
    ui.log_comparison(runs, result)


@app.command()
def sync(
    folder: Folder = Path("runs"),
    uri: Annotated[str | None, Option(help="By default MLFLOW_TRACKING_URI, or local.")] = None,
) -> None:
    """Copy run folders into MLflow. Doing so twice adds nothing."""
    from pipeline.report.track import ui

    mirror, ids = ui.sync(folder, uri or ui.default_uri(folder))
    console.print(f"{len(ids)} runs are up to date in {redact(mirror.uri)}")


@app.command()
def ui(folder: Folder = Path("runs"), port: int = 5000) -> None:
    """Open MLflow on the runs in a folder."""
    from pipeline.report.track import ui

    ui.serve(folder, port)


def _numbers(text: str | None, option: str) -> list[float] | float | None:
    if text is None:
        return None
    try:
        values = [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        raise InputError(
            f"{option}: must be a number or numbers with commas, not {text}."
        ) from None
    return values[0] if len(values) == 1 else values

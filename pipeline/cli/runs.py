"""The commands that carry out jobs."""

import os
import shlex
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from pipeline.cli.options import (
    DryRun,
    JobName,
    Out,
    Overrides,
    RayAddress,
    RayJobs,
    RemoteOut,
    Slurm,
)
from pipeline.console import console, warn
from pipeline.engine import cache, devices, pause

if TYPE_CHECKING:
    from pipeline.record.folder import RunFolder

app = Typer()


@app.command()
def run(
    job: JobName,
    overrides: Overrides = None,
    out: Out = None,
    ray_address: RayAddress = None,
    share: Annotated[
        int, Option(min=1, metavar="N", help="Use one part in N of the cores or GPUs.")
    ] = 1,
) -> None:
    """Generate, train, evaluate and track a job. Run it again to go on where it stopped."""
    _report(_carry_out("run", job, overrides, out, ray_address, share))


@app.command()
def generate(
    job: JobName, overrides: Overrides = None, out: Out = None, ray_address: RayAddress = None
) -> None:
    """Make a job's shards of adjoint paths."""
    folder = _carry_out("generate", job, overrides, out, ray_address)
    console.print(f"Store: {folder.store_location(folder.job())}")


@app.command()
def train(
    job: JobName, overrides: Overrides = None, out: Out = None, ray_address: RayAddress = None
) -> None:
    """Train a job's network, making any shards that are missing."""
    folder = _carry_out("train", job, overrides, out, ray_address)
    console.print(f"Checkpoints: {folder.checkpoints().path}")


@app.command()
def evaluate(
    job: JobName, overrides: Overrides = None, out: Out = None, ray_address: RayAddress = None
) -> None:
    """Measure and plot a trained run."""
    _report(_carry_out("evaluate", job, overrides, out, ray_address))


@app.command()
def sweep(
    job: Annotated[str, Argument(metavar="JOB", help="A job, or a sweep's folder to go on with.")],
    overrides: Annotated[list[str] | None, Argument(metavar="[KEY=A,B,C]...")] = None,
    out: Out = None,
    ray_address: RayAddress = None,
) -> None:
    """Run a grid of jobs, and make their error table with the mean and SD over seeds."""
    from pipeline.report import table
    from pipeline.studies import grid, sweep

    become_driver(ray_address)
    path = grid.prepare_job(job, overrides or [], out)
    console.print(table.render(sweep.run(path, ray_address)))
    console.print(f"Table:  {path / 'table.csv'}\nMLflow: bridges ui {shlex.quote(str(path))}")
    sweep.check_finished(path)


@app.command()
def reproduce(
    name: Annotated[
        str | None,
        Argument(
            help="table1, dimensions, horizons, varying_y, circle, cell or shapes. By default all."
        ),
    ] = None,
    full: Annotated[
        bool, Option("--full", help="The paper's grids and five seeds: about 470 GB.")
    ] = False,
    out: Annotated[
        Path | None, Option(help="By default runs/reproduce, or runs/reproduce-full.")
    ] = None,
    ray_address: RayAddress = None,
    slurm: Slurm = None,
    ray: RayJobs = None,
    remote_out: RemoteOut = None,
    dry_run: DryRun = False,
) -> None:
    """Make the paper's tables and figures, here or on a cluster. Run it again to go on."""
    from pipeline import launch
    from pipeline.report import table
    from pipeline.studies import grid, paper, sweep

    root = out or Path("runs/reproduce-full" if full else "runs/reproduce")
    plans = paper.plans(name, full, root)
    if slurm or ray or remote_out or dry_run:
        launch.submit_plans(plans, slurm, ray, remote_out, dry_run)
        return
    become_driver(ray_address)
    for path in [grid.prepare_grid(plan) for plan in plans]:
        console.print(f"\n{path.name}\n", style="bold")
        console.print(table.render(sweep.run(path, ray_address)))
    console.print(f"Tables and plots: {root}/*/\nMLflow: bridges ui {shlex.quote(str(root))}")
    for plan in plans:
        sweep.check_finished(plan.out)


@app.command()
def jobs() -> None:
    """List the bundled jobs."""
    from pipeline.plan.read import bundled_jobs

    for name, file in bundled_jobs().items():
        console.print(f"{name:<18}{file.read_text().splitlines()[0].removeprefix('# ')}")


def become_driver(address: str | None, gpus: int | None = None) -> None:
    # Slurm sends SIGUSR1 before a wall-time limit. The run then saves its place and stops.
    signal.signal(signal.SIGUSR1, lambda *_: pause.set())
    if address or gpus == 0:  # A running cluster hands out its GPUs: the driver takes none.
        os.environ["JAX_PLATFORMS"] = "cpu"
    cache.use()
    devices.leave_exclusive_gpus()


def _carry_out(
    command: str,
    job: str,
    overrides: list[str] | None,
    out: Out,
    address: str | None = None,
    share: int = 1,
) -> "RunFolder":
    from pipeline.engine.remote import Ray
    from pipeline.plan.read import read_job
    from pipeline.run import run_on

    become_driver(address, read_job(job, overrides or []).resources.gpus)
    with Ray(address, share) as engine:
        return run_on(engine, job, overrides or [], out, command)


def _report(folder: "RunFolder") -> None:
    from pipeline.report import table, track

    metrics = folder.metrics()
    console.print(f"\n{table.render(table.of_run(metrics))}")
    if "log_density_se" in metrics:
        console.print(f"The standard error of log_density is {metrics['log_density_se']:.2g}.")
    for message in folder.record()["warnings"]:
        warn(message)
    console.print(f"Run:    {folder.path}\nPlots:  {folder.plots}")
    for file in sorted(folder.path.glob("results/[!.]*")):
        console.print(f"Result: {file}")
    console.print(f"MLflow: bridges ui {shlex.quote(str(track.home(folder.path)))}")

"""The commands that send runs to a cluster, and look after them there."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from pipeline.cli.options import DryRun, Folder, Out, RayJobs, RemoteOut, Slurm
from pipeline.console import console, redact
from pipeline.errors import InputError, RunError

app = Typer()


@app.command()
def submit(
    job: Annotated[str, Argument(metavar="JOB", help="A job, or a run's or a sweep's folder.")],
    overrides: Annotated[
        list[str] | None,
        Argument(
            metavar="[KEY=VALUE]...",
            help="Keys to change. key=a,b,c makes a sweep, and slurm.nodes=4 changes the profile.",
        ),
    ] = None,
    out: Out = None,
    slurm: Slurm = None,
    generate_on: Annotated[
        str | None, Option(metavar="PROFILE", help="Make the shards first, in a job of their own.")
    ] = None,
    ray: RayJobs = None,
    remote_out: RemoteOut = None,
    dry_run: DryRun = False,
) -> None:
    """Send a job or a sweep to Slurm, or to a Ray cluster."""
    from pipeline import launch
    from pipeline.engine import cluster
    from pipeline.launch import profile, queues
    from pipeline.plan.read import parse_overrides

    queues.check_options(slurm, generate_on, ray, remote_out)
    of_profile = [each for each in overrides or [] if slurm and each.startswith("slurm.")]
    changes = parse_overrides([each.removeprefix("slurm.") for each in of_profile])
    main = profile.read_profile(slurm, changes) if slurm else None
    first = profile.read_profile(generate_on) if generate_on else None
    with cluster.environment({"JAX_PLATFORMS": "cpu"}):  # The job inherits this environment.
        of_job = [each for each in overrides or [] if each not in of_profile]
        path = _prepared(job, of_job, out, bool(slurm), stored_here=not remote_out)
    launch.submit(
        path, slurm=main, generate_on=first, ray=ray, remote_out=remote_out, dry_run=dry_run
    )


@app.command()
def status(folder: Folder = Path("runs")) -> None:
    """Show how far runs have come, their place in the queue, and their last error."""
    from pipeline.launch import queues
    from pipeline.record.folder import RunFolder, find_runs, sweep_of
    from pipeline.report.status import describe

    def show(lines: dict[str, str]) -> None:
        for name, value in lines.items():
            console.print(redact(f"{name + ':':<12}{value}"))
        console.print()

    runs = find_runs(folder) or [RunFolder(folder)]
    sweeps = sorted({sweep for run in runs if (sweep := sweep_of(run.path))})
    queued = queues.describe([*sweeps, *(run.path for run in runs)])
    for sweep in sweeps:
        if queued[sweep]:
            show({"sweep": str(sweep)} | queued[sweep])
    for run in runs:
        show(describe(run) | queued[run.path])


@app.command()
def cancel(folder: Folder) -> None:
    """End the queued and running jobs of a folder. Submitting it again goes on from there."""
    from pipeline import launch

    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}.")
    ids = launch.cancel(folder.absolute())
    console.print(f"Cancelled {', '.join(ids)}." if ids else f"{folder} has no job in a queue.")


@app.command()
def doctor(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where the runs will go.")] = Path("runs"),
    slurm: Slurm = None,
    ray_address: Annotated[str | None, Option(help="A running Ray cluster.")] = None,
) -> None:
    """Check what a run depends on, here and on a cluster. On a GPU, compare it with the CPU."""
    from pipeline.launch.doctor import report
    from pipeline.launch.profile import read_profile

    profile, failed = read_profile(slurm) if slurm else None, dict[str, None]()
    for name, ok, text in report(folder.absolute(), profile, ray_address):
        line = redact(f"{'ok' if ok else 'FAIL':<6}{name:<10}{text}")
        console.print(line, style=None if ok else "red")
        failed |= {} if ok else {name: None}
    if failed:
        raise RunError(f"These checks failed: {', '.join(failed)}.")


def _prepared(
    job: str, overrides: list[str], out: Path | None, for_slurm: bool, stored_here: bool
) -> Path:
    """The folder of the run or sweep. One that is queued, or unfit for Slurm, is left alone."""
    from pipeline import launch
    from pipeline.launch import script
    from pipeline.record import prepare
    from pipeline.studies import grid

    many = grid.is_sweep(job) or any(len(v) > 1 for v in grid.axes_of(overrides).values())
    plan = grid.of(job, overrides, out) if many else None
    path = (plan.out if plan else out or prepare.default_folder(job, overrides)).expanduser()
    if for_slurm:
        script.check_path(path.absolute())
    launch.check_idle(path)
    if plan:
        return grid.prepare_grid(plan, stored_here)
    return prepare.prepare(job, overrides, path, stored_here).path

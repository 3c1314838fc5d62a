"""A regression check: the bundled jobs in this checkout, against the same in a commit.

The commit is taken from git, and runs on the same dependencies. Each job runs in the commit and
then here, both times with an empty cache. It exits 1 if a job fails here, is slower, or disagrees.
"""

import argparse
import math
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.speed.cost import ROOT, Cost, cost

COMMIT = "f87aac3"
JOBS = sorted({file.stem for file in (ROOT / "jobs").glob("*.yaml")} - {"emoji_full"})
MAX_SLOWDOWN = 1.2  # Of the CPU time, which a busy machine moves less than the wall time.
MAX_ERRORS = 4  # Standard errors between two estimates. Chance alone seldom passes this.
ROUNDING = 0.01  # Nats, for the estimates that have no sampling error.


def measured(code: Path, job: str) -> Cost | None:
    """None if the job fails, or if that code has no such job."""
    with tempfile.TemporaryDirectory() as cache:
        try:
            return cost(code, ["-m", "pipeline", "run", job], Path(cache))
        except subprocess.CalledProcessError:
            return None


def summary(run: Cost | None) -> str:
    if run is None:
        return "Failed"
    (metrics,) = run.metrics
    error = "path_kl" if "path_kl" in metrics else "log_weight_iqr"
    formats = {"log_likelihood": ".3f", "log_likelihood_se": ".2g"}
    formats |= {error: ".2g", "ess": ".2f", "log_density": ".3f"}
    shown = (f"`{key}` {metrics[key]:{form}}" for key, form in formats.items() if key in metrics)
    return ", ".join([f"{run.wall:.0f} s", f"{run.cpu:.0f} CPU s", *shown])


def faults(old: Cost | None, new: Cost | None) -> list[str]:
    if not (old and new):
        return [] if new else ["fails"]
    found = ["slower"] if new.cpu > MAX_SLOWDOWN * old.cpu else []
    (before,), (now,) = old.metrics, new.metrics
    for key in ("log_likelihood", "log_density"):
        if (error := f"{key}_se") not in before:
            continue
        if error not in now:
            found.append(f"no `{error}`")
        elif abs(now[key] - before[key]) > (
            MAX_ERRORS * math.hypot(before[error], now[error]) + ROUNDING
        ):
            found.append(f"`{key}` differs")
    return found


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.bundled", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help="By default all but emoji_full.")
    parser.add_argument("--commit", default=COMMIT, help="By default %(default)s.")
    asked = parser.parse_args()
    if unknown := set(asked.jobs) - set(JOBS):
        parser.error(f"There is no job {unknown.pop()}. Known: {', '.join(JOBS)}.")
    archive = subprocess.run(["git", "-C", ROOT, "archive", asked.commit], stdout=subprocess.PIPE)
    if archive.returncode:
        parser.error(f"git cannot give the commit {asked.commit}.")
    failed = False
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["tar", "-x", "-C", scratch], input=archive.stdout, check=True)
        print(f"| Job | Time ratio | CPU ratio | Here | At {asked.commit} | Faults |")
        print("|---|---|---|---|---|---|", flush=True)
        for job in asked.jobs or JOBS:
            old, new = measured(Path(scratch), job), measured(ROOT, job)
            ratios = ["–", "–"]
            if old and new:
                ratios = [f"{new.wall / old.wall:.2f}", f"{new.cpu / old.cpu:.2f}"]
            found = faults(old, new)
            failed |= bool(found)
            cells = f"`{job}`", *ratios, summary(new), summary(old), ", ".join(found) or "–"
            print(f"| {' | '.join(cells)} |", flush=True)
    sys.exit(int(failed))


if __name__ == "__main__":
    main()

"""python -m benchmarks.calibrate: are results right within their stated errors, or warned of?

Outcomes are added to a file as they come, so a study that was stopped goes on.
"""

import argparse
import json
import multiprocessing
import os
from pathlib import Path

import numpy as np

from benchmarks.calibrate import study
from benchmarks.calibrate.study import Outcome
from pipeline import report


def draw(outcomes: list[Outcome], file: Path) -> None:
    plots = report.named("plots")
    figure, (axis,) = plots.panels(1, width=7.5, height=4.6)
    for colour, (name, some) in zip(
        ("C2", "C0", "C1"), study.groups(outcomes).items(), strict=True
    ):
        for warned, face in ((False, colour), (True, "none")):
            own = [(o.error, abs(o.miss)) for o in some if bool(o.warnings) == warned]
            errors, misses = np.reshape(own, (-1, 2)).T
            label = None if warned else name
            axis.loglog(errors, misses.clip(1e-9), "o", c=colour, mfc=face, ms=4, label=label)
    axis.plot([], [], "o", c="0.4", mfc="none", ms=4, label="With a warning")
    ends = np.array(axis.get_xlim())
    for times, style in ((2, "-"), (5, "--")):
        axis.plot(ends, times * ends, style, c="0.4", lw=0.8, label=f"{times} errors")
    axis.set(xlabel="stated error", ylabel="distance from the right answer", xlim=ends)
    axis.legend(frameon=False, loc="upper left")
    plots.save(figure, file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--workers", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--out", type=Path, default=Path("runs/calibrate"))
    asked = parser.parse_args()
    asked.out.mkdir(parents=True, exist_ok=True)
    (file := asked.out / "outcomes.jsonl").touch()
    done = {(own := Outcome(*json.loads(line))).seed: own for line in file.read_text().splitlines()}
    seeds = range(asked.first, asked.first + asked.count)
    with multiprocessing.get_context("spawn").Pool(asked.workers, maxtasksperchild=10) as pool:
        for own in pool.imap_unordered(study.outcome, [seed for seed in seeds if seed not in done]):
            done[own.seed] = own
            with file.open("a") as lines:
                print(json.dumps(own), file=lines)
            print(
                own.seed, own.kind, own.model, f"{own.miss:+.2g} ± {own.error:.2g}", *own.warnings
            )
    outcomes = [done[seed] for seed in seeds]
    draw(outcomes, asked.out / "calibration.png")
    print(study.table(outcomes))
    raise SystemExit(not study.is_calibrated(outcomes))


if __name__ == "__main__":
    main()

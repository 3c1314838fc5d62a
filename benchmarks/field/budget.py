"""python -m benchmarks.field.budget: the variance of the log weights against the rounds' budget."""

import tempfile
import warnings

import numpy as np

from benchmarks.field import DRAWN, IMAGES, solved
from pipeline.report import plots

COUNTS = (2, 8, 32, 128)  # One run, whose count is raised each time.

figure, (ax,) = plots.panels(1, width=5.5)
for name in ("wells_64", "allen_cahn"):
    variances, scratch = [], tempfile.TemporaryDirectory()
    for count in COUNTS:
        bridge, _ = solved(name, {"rounds.count": count}, "train", scratch.name)
        with warnings.catch_warnings(action="ignore"):
            draw = bridge.sample(0, n=DRAWN)
        variances.append(np.var(draw.log_weights))
        print(f"| {name} | {count} | {variances[-1]:.3g} | {draw.ess:.2f} |", flush=True)
    (line,) = ax.loglog(COUNTS, variances, "o-", label=name)
    ax.loglog(COUNTS, variances[0] / 2 ** np.arange(len(COUNTS)), ":", color=line.get_color())
ax.set(xlabel="rounds", ylabel="variance of the log weights", title="Dotted: halved at each step")
ax.set_xticks(COUNTS, map(str, COUNTS))
ax.set_xticks([], minor=True)
ax.legend()
plots.save(figure, IMAGES / "budget.png")

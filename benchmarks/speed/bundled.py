"""The other bundled jobs of commit f20bf81, then and now, each with an empty cache."""

from collections.abc import Iterator

from benchmarks.speed.fixed_cost import ROOT, beside_release, cost, row
from benchmarks.speed.timing import Row

JOBS = "double_well cell gbm benes circle radial_ou seasonal ou_range brownian emoji_wide emoji"


def rows() -> Iterator[Row]:
    with beside_release() as (old, _, empty):
        for job in JOBS.split():
            run = ["-m", "pipeline", "run", job]
            yield row(
                f"`bridges run {job}`", *(cost(code, run, empty / job) for code in (old, ROOT))
            )

"""The paper's tables and figures, from finished runs."""

from pathlib import Path

from pipeline import files, sweep, table

PUBLISHED = {32: (0.553, 0.008), 50: (0.548, 0.019), 100: (0.567, 0.003), 200: (0.566, 0.003)}


def table1(path: Path) -> str:
    """Our errors beside the mean and SD of `score_mse` in the paper's Table 1."""
    errors = [m + suffix for m in ("score_mse", "bridge_mse") for suffix in ("", "_start", "_zero")]
    found = table.of_runs(sweep.children(path), errors)
    dim, place = found["columns"].index("sde.dim"), found["columns"].index("score_mse")
    found["columns"][place:place] = ["published", "published_sd"]
    for row in found["data"]:
        row[place:place] = PUBLISHED[row[dim]]
    files.write(path / "table1.md", text := table.render(found))
    return text

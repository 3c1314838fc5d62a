"""`bridges check`, and what readers noticed, before any work."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import SMALL
from typer.testing import CliRunner

import pipeline
from pipeline.cli import app
from pipeline.record import prepare

# The second specimen has no SCALE, which the reader notices.
TPS = "LM=4\n0 0\n1 0\n1 0\n0 1\nID=a\nSCALE=2\nLM=4\n0 0\n3 0\n3 0\n0 2\nID=b\n"
SHAPES = {
    "sde": {"name": "kunita"},
    "start": {"file": "two.tps", "specimen": "a"},
    "end": {"file": "two.tps", "specimen": "b"},
    "shapes": {"align": True},
}


def bridges(command, job, *arguments):
    Path("job.json").write_text(json.dumps(job))
    return CliRunner().invoke(app, [command, "job.json", *arguments], catch_exceptions=False)


def test_it_shows_the_budget_and_the_store_and_writes_nothing():
    lines = [line.split(None, 1) for line in bridges("check", SMALL).stdout.splitlines()]
    shown = dict(lines)
    assert (shown["start"], shown["train.steps"]) == ("(1, 1, 1)", "120")
    assert shown["store"] == "1.1 MB in 10 shards"
    assert [path.name for path in Path().iterdir()] == ["job.json"]
    with pytest.raises(pipeline.InputError, match="GB free"):
        bridges("check", SMALL, "data.paths=1e12")


def test_shapes_are_shown_as_the_file_has_them_and_its_notes_come_before_any_work():
    Path("two.tps").write_text(TPS)
    found = json.loads(bridges("check", SHAPES, "--json").stdout)
    np.testing.assert_array_equal(
        [found["start"], found["end"]], pipeline.read_landmarks("two.tps").coords
    )
    assert "SCALE" in found["warnings"][0]
    assert "SCALE" in bridges("submit", SHAPES, "--slurm=cpu", "--dry-run").stderr


def test_end_points_are_shown():
    Path("ends.csv").write_text("x,y,z\n1,2,3\n4,5,6\n")
    job = SMALL | {"end": {"distributed_as": {"samples": {"file": "ends.csv"}}}}
    found = json.loads(bridges("check", job, "--json").stdout)
    assert (found["end_samples"], found["warnings"]) == ([[1, 2, 3], [4, 5, 6]], [])


def test_how_a_series_was_read_is_shown():
    Path("y.csv").write_text("year,month,y\n2001,1,1.5\n2001,2,M\n2001,3,2.5\n2001,6,2\n2002,1,9\n")
    series = {"file": "y.csv", "time": ["year", "month"], "missing": ["M"], "until": 2001}
    shown = bridges("check", {"sde": {"name": "brownian"}, "series": series}).stdout
    assert {
        "time from 'year' + 'month'",
        "span 2001-01-01 to 2001-06-01, dates counted in years, by whole months",
        "usual step 0.083333 (1 in months), from 0.083333 to 0.25",
        "rows 4 used; left out: 1 by since and until",
        "range of y 1.5 to 2.5, 1 missing",
    } <= {" ".join(line.split()) for line in shown.splitlines()}


def test_outlines_of_one_shape_but_unequal_counts_are_resampled():
    Path("two.tps").write_text(TPS.replace("LM=4\n0 0\n1 0\n1 0\n", "LM=3\n0 0\n1.5 0\n"))
    found = json.loads(bridges("check", SHAPES, "--json", "shapes.points=7").stdout)
    np.testing.assert_allclose(found["end"], 2 * np.array(found["start"]), atol=1e-12)
    with pytest.raises(pipeline.InputError, match=r"set shapes\.points=N"):
        bridges("check", SHAPES)


def test_doubts_about_end_points_name_their_keys():
    Path("ends.csv").write_text("0;1;2\n1,500;2,500;3,500\n4,500;5,500;6,500\n")
    job = SMALL | {"end": {"weighted_by": {"samples": {"file": "ends.csv"}}}}
    key = "end.weighted_by.samples"
    with pytest.raises(pipeline.InputError, match=f"Set {key}.decimal=','"):
        bridges("check", job)
    found = json.loads(bridges("check", job, "--json", f"{key}.decimal=,").stdout)
    assert found["end_samples"] == [[1.5, 2.5, 3.5], [4.5, 5.5, 6.5]]
    assert f"{key}.header=false" in found["warnings"][0]


def test_a_folder_that_holds_another_job_is_a_warning_unless_it_was_named():
    prepare.prepare(SMALL, out="runs/job").save_metrics({"ess": 1})
    assert "holds a different job" in bridges("check", SMALL | {"steps": 30}).stderr
    with pytest.raises(pipeline.InputError, match="holds a different job"):
        bridges("check", SMALL | {"steps": 30}, "--out=runs/job")


def test_noise_needs_no_adjoint_and_is_doubted_in_another_unit():
    Path("two.tps").write_text(TPS)
    found = json.loads(bridges("check", SHAPES, "--json", "shapes.noise=5").stdout)
    assert (found["stages"], found["store_bytes"]) == (["rounds", "evaluate"], 0)
    assert "of the end's RMS radius" in found["warnings"][-1]
    with pytest.raises(pipeline.InputError, match=r"paper cannot use shapes\.noise"):
        bridges("check", SHAPES, "shapes.noise=0.02", "method=paper")

from pathlib import Path

import pytest

from pipeline import InputError
from pipeline.plan import syntax
from pipeline.plan.read import bundled_jobs, read_job

TEXT = """# Beneš
sde: {name: ou, dim: 2}
horizon: 1e-3
steps: 010
start: [1, -.5]
end:
  point: 2.
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_job_reads_the_same_however_it_was_saved(encoding, newline):
    Path("job.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    job = read_job("job.yaml")
    assert (job.horizon, job.steps, job.start, job.end.point) == (0.001, 10, [1, -0.5], 2)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("horizn=2", "unknown key 'horizn'. Did you mean 'horizon'"),
        ("train.stpes=2", "train: unknown key 'stpes'. Did you mean 'steps'"),
        ("horizon=-1", "horizon: must be greater than 0, not -1"),
        ("horizon=nan", "horizon: must be a finite number"),
        ("start=[1,.nan]", "start: must be finite"),
        ("start=one", "start: must be a number or a list"),
        ("steps=true", "steps: must be a number"),
        ("steps=2.5", "steps: must be a valid integer"),
        (
            "method=papr",
            "method: must be 'weighted', 'db_backward', 'db_forward', 'guided', 'paper' or "
            "'window', not 'papr'",
        ),
        ("end.range={low: 0, high: 1}", "end: needs exactly one of"),
        ("data=3", "data: must hold keys and values"),
        ("data.tilt=-1", "data.tilt: must be auto, none or a positive"),
        ("start={fiel: a.tps}", "start: unknown key 'fiel'. Did you mean 'file'"),
        ("horizon", "must have the form key=value"),
        ("start=[1,", "The value of start"),
    ],
)
def test_a_wrong_key_is_named_with_its_cause(override, message):
    with pytest.raises(InputError, match=message):
        read_job("ou", [override])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2\n", "line 2: 'seed' is given twice"),
        ("sde:\n\tname: ou\n", "line 2: .*Indent with spaces"),
        ("", "must hold keys and values"),
        ("sde: {name: ou}\nstart: 1\n", "end: is missing"),
        ("a: !!python/object/apply:print [1]\n", "line 1"),
        ("#" * 2**21, "limit"),
        (
            "a0: &a0 [1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 99}]\n" for i in range(6)),
            "limit",
        ),
    ],
    ids=range(7),
)
def test_a_broken_file_is_refused(text, message):
    Path("job.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_job("job.yaml")


def test_a_password_is_refused_and_not_repeated():
    with pytest.raises(InputError, match="no password") as error:
        read_job("ou", ["tracking.uri=http://me:hunter2@127.0.0.1"])
    assert "hunter2" not in str(error.value)


def test_paths_are_relative_to_where_they_were_written(tmp_path):
    Path("jobs").mkdir()
    Path("jobs/a.yaml").write_text("{sde: {factory: 'm.py:f'}, start: 0, end: {point: 0}}")
    job = read_job("jobs/a.yaml", ["data.store=here.zarr"])
    assert job.sde.factory == f"{tmp_path}/jobs/m.py:f"
    assert job.data.store == f"{tmp_path}/here.zarr"


def test_no_break_spaces_of_pasted_text_are_spaces():
    assert syntax.parse(TEXT.replace(" ", "\xa0"), "job") == syntax.parse(TEXT, "job")


def test_written_values_read_back_the_same():
    tree = {"texts": ["1e3", "no", "010", "nan", "", "a: b\n"], "numbers": [1e-7, 1e22, 3, True]}
    assert syntax.parse(syntax.dump(tree), "tree") == tree


def test_an_unknown_job_gets_a_suggestion():
    assert {"ou", "cell", "benes", "emoji"} <= bundled_jobs().keys()
    with pytest.raises(InputError, match="Did you mean 'cell'"):
        read_job("cel")

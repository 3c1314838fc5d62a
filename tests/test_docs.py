import inspect
import json
import re
import runpy
import shlex
from pathlib import Path

import pytest
from jupyter_client.manager import run_kernel
from support import ONE_CORE, bridges

import pipeline
import sdes
from pipeline import landmarks

ROOT = Path(__file__).parents[1]


def test_the_job_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs" / "write_reference.py"))["page"]()
    assert page == (ROOT / "docs" / "job-reference.md").read_text()


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_page_has_every_public_name_member_and_argument():
    page = (ROOT / "docs" / "api.md").read_text()
    sections = re.split(r"^## ", page, flags=re.MULTILINE)[1:]
    for module in (sdes, pipeline, landmarks):
        for name in module.__all__:
            full = f"`{module.__name__}.{name}`"
            own = [section for section in sections if section.startswith(full)]
            text = "".join(own or (section for section in sections if full in section))
            assert text, full
            code = " ".join(re.findall(r"`+([^`]+)`+", text))
            assert _words(getattr(module, name)) - set(re.findall(r"\w+", code)) == set(), full


def _words(value):
    """A function's arguments, or a class's own public members with theirs."""
    if inspect.isfunction(value):
        return set(inspect.signature(value).parameters) - {"self"}
    if not inspect.isclass(value):
        return set()
    members = {name for name in {*vars(value), *inspect.get_annotations(value)} if name[0] != "_"}
    return members.union(*(_words(getattr(value, name, None)) for name in members))


@pytest.mark.usefixtures("optimised")
def test_the_readme_learns_a_bridge_in_a_notebook_with_no_ray_and_no_file(monkeypatch, tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert len(example.splitlines()) < 10
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    Path("empty").mkdir()
    light = "import sys; assert not {'ray', 'mlflow'} & sys.modules.keys()"
    messages = []
    with run_kernel(cwd="empty") as kernel:
        for cell in (example, light):
            reply = kernel.execute_interactive(cell, output_hook=messages.append)["content"]
            assert reply["status"] == "ok", reply

    def shown(kind):
        return [message["content"] for message in messages if message["msg_type"] == kind]

    (printed,) = shown("stream")
    assert float(printed["text"]) > 0.8
    assert "image/png" in shown("execute_result")[0]["data"]
    bars = [each["data"]["text/plain"] for each in shown("update_display_data")]
    assert len({count for bar in bars for count in re.findall(r"training.*?(\d+)/", bar)}) > 1
    assert not list(Path("empty").iterdir())


@pytest.mark.study
def test_the_manual_leads_from_an_equation_to_checked_bridges(optimised):
    text = (ROOT / "docs" / "own-model.md").read_text()
    model, job, command, use = re.findall(r"```\w+\n(.*?)```", text, re.DOTALL)
    Path("logistic.py").write_text(model)
    Path("census.yaml").write_text(job)
    quick = "data.paths=32768", "train.steps=750", "tracking.uri=none", ONE_CORE
    result = bridges(*shlex.split(command)[1:], *quick)
    assert result.returncode == 0, result.stderr
    metrics = json.loads(Path("runs/census/metrics.json").read_text())
    assert metrics["path_kl"] < min(0.03, metrics["path_kl_start"])
    assert abs(metrics["log_density"] - metrics["log_density_grid"]) < 0.05
    names = {}
    exec(use, names)
    assert names["draw"].ess > 0.8
    assert names["other"].ess > 0.8

import json
import re
import runpy
import shlex
from pathlib import Path

from support import bridges

ROOT = Path(__file__).parents[1]


def test_the_job_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs" / "write_reference.py"))["page"]()
    assert page == (ROOT / "docs" / "job-reference.md").read_text()


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_manual_leads_from_an_equation_to_checked_bridges():
    text = (ROOT / "docs" / "own-model.md").read_text()
    model, job, command, use = re.findall(r"```\w+\n(.*?)```", text, re.DOTALL)
    Path("logistic.py").write_text(model)
    Path("census.yaml").write_text(job)
    result = bridges(*shlex.split(command)[1:], "tracking.uri=none")
    assert result.returncode == 0, result.stderr
    metrics = json.loads(Path("runs/census/metrics.json").read_text())
    assert metrics["path_kl"] < min(0.03, metrics["path_kl_start"])
    assert abs(metrics["log_density"] - metrics["log_density_grid"]) < 0.05
    names = {}
    exec(use, names)
    assert names["draw"].ess > 0.8
    assert names["other"].ess > 0.8

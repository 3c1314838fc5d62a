"""MLflow's pages in headless Chromium, from the link that `bridges ui` prints."""

import contextlib
import shutil
import subprocess

import psutil
import pytest
from cluster import harness
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright
from support import BRIDGES

from pipeline.engine import cluster, network
from pipeline.record.folder import RunFolder

pytestmark = pytest.mark.cluster
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture
def link(job, reference):
    """The link to two runs, one of which was tracked nowhere until now, with no file locks."""
    shutil.copytree(reference, "runs/learned")
    with cluster.environment(harness.without_locks()):
        keys = "method=guided", "sampler.burn_in=20"
        assert "not up to date" not in harness.bridges("run", job, *keys, "--out", "runs/guided")
        harness.write_namesakes("uvicorn")
        with served() as link:
            yield link


@contextlib.contextmanager
def served():
    command = [*BRIDGES, "ui", f"--port={network.free_port()}"]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            cluster.kill(cluster.family([server]))


@pytest.fixture
def page():
    chromium = shutil.which("chromium")
    assert chromium, "Install Debian's chromium."
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        yield browser.new_page(viewport={"width": 1600, "height": 1000})


def test_the_link_shows_a_sweep_unfolded_with_its_seeds_methods_and_errors(job, page):
    keys = "method=guided", "sampler.burn_in=20", "seed=17,29"
    harness.bridges("sweep", job, *keys, "--out", "runs/sweep")
    with served() as link:
        page.goto(link)
        for seed in (17, 29):
            expect(page.get_by_role("link", name=f"seed={seed}", exact=True)).to_be_visible()
            expect(page.get_by_role("gridcell", name=str(seed), exact=True)).to_be_visible()
        expect(page.get_by_role("gridcell", name="guided", exact=True)).to_have_count(2)
        expect(page.get_by_role("columnheader", name="bridge_mse").first).to_be_visible()


def test_two_runs_are_compared_with_their_errors_and_plots(link, page):
    page.goto(link)
    for name in ("learned", "guided"):
        expect(page.get_by_role("link", name=name, exact=True)).to_be_visible()
    page.get_by_role("checkbox", name="Select all runs").check()
    page.get_by_role("button", name="Compare", exact=True).click()
    expect(page.get_by_role("row", name="method guided weighted").first).to_be_visible()
    expect(page.get_by_role("link", name="bridge_mse", exact=True)).to_be_visible()
    for name in ("learned", "guided"):
        error = RunFolder(f"runs/{name}").metrics()["bridge_mse"]
        expect(page.get_by_text(f"{error:.3f}", exact=True).first).to_be_visible()

    page.goto(link)
    page.get_by_role("link", name="learned", exact=True).click()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("errors.json", exact=True).click()
    for text in ("path_kl", "untrained start"):
        expect(page.get_by_role("table").get_by_text(text, exact=True)).to_be_visible()
    page.get_by_text("plots", exact=True).click()
    page.get_by_text("paths.png", exact=True).click()
    plot = page.locator("img[src^='blob:']:visible").first
    expect(plot).to_have_js_property(
        "naturalWidth", imread("runs/learned/plots/paths.png").shape[1]
    )

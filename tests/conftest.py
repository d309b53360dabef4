import os
import shutil
import tarfile
from pathlib import Path

import matplotlib
import pytest
import torch
from fastai.torch_core import set_seed
from hypothesis import settings

from ecsga_fastai.data.public import extract

matplotlib.use("Agg")
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def seeded_and_away(tmp_path, tmp_path_factory, monkeypatch):
    set_seed(0)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ECSGA_CACHE", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("ECSGA_DATA"):
        pytest.skip("needs the public data sets: set ECSGA_DATA (see CONTRIBUTING.md)")
    return Path(os.environ["ECSGA_DATA"])


@pytest.fixture(scope="session")
def bar_dir(data_dir, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bar")
    with tarfile.open(data_dir / "bar-160.tar.gz") as archive:
        extract(archive, folder)
    return folder / "bar"


@pytest.fixture
def opened():
    "Opens a file in headless Chromium at a phone's width, checks its health, and returns its text."
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on the PATH")

    def visit(path):
        trouble, url = [], Path(path).resolve().as_uri()
        with sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=chromium).new_page(viewport={"width": 390, "height": 700})
            for event in ("console", "pageerror", "dialog"):
                page.on(event, lambda what: trouble.append(what))
            page.on("request", lambda r: r.url == url or r.url.startswith("data:") or trouble.append(r.url))
            page.goto(url)
            assert not trouble
            assert page.evaluate("[...document.images].every(i => i.naturalWidth > 0)")
            assert page.evaluate("document.documentElement.scrollWidth") <= 390
            cut_off = (
                "[...document.body.querySelectorAll(':not(bdi)')].filter(e => e.getBoundingClientRect().right > 391)"
                ".filter(e => !e.closest('.scrolls, [style*=overflow-x]'))"
            )
            assert page.evaluate(cut_off + ".map(e => e.outerHTML.slice(0, 80))") == []
            text = page.inner_text("body")
            folded, shows = page.locator("details li").all()[:1], "each => each.checkVisibility()"
            assert not any(each.evaluate(shows) for each in folded)
            page.emulate_media(media="print")
            assert page.pdf().startswith(b"%PDF") and all(each.evaluate(shows) for each in folded)  # On paper
            return text

    return visit

"""The tutorials on real data, at a small size, and how that data is fetched."""

import io
import json
import tarfile
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT

from ecsga_fastai.core.files import cache_folder
from ecsga_fastai.data.downloads import SOURCES, tutorial_data

TUTORIALS = {
    "3_leak": "natural",
    "4_reviews": "amazon-reviews",
    "5_clinic": "ham",
    "6_several_labels": "ucm",
    "7_photographs": "waterbirds",
    "8_swaps": "waterbirds",
    "9_which_model_ships": "waterbirds",
}


def cells(name):
    return json.loads((ROOT / f"nbs/tutorials/{name}.ipynb").read_text(encoding="utf-8"))["cells"]


@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_runs(name, monkeypatch, data_dir):
    if not any(data_dir.glob(f"{TUTORIALS[name]}*")):
        pytest.skip(f"needs {TUTORIALS[name]} in ECSGA_DATA")
    monkeypatch.setenv("ECSGA_SMALL", "1")
    names = {}
    exec("\n".join("".join(cell["source"]) for cell in cells(name) if cell["cell_type"] == "code"), names)
    assert "by_group" in names


@pytest.mark.parametrize("name", TUTORIALS)
def test_stored_outputs_hold_no_picture_and_no_error(name):
    outputs = [output for cell in cells(name) for output in cell.get("outputs", [])]
    assert outputs and not any(word in json.dumps(outputs) for word in ("image/", "base64", "traceback"))


def packed(files):
    with tarfile.open("download", "w:gz") as tar:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))


@pytest.fixture
def fetch(monkeypatch):
    "Gets a data set from the file `download`, in the place of its publisher."

    def get(name):
        monkeypatch.delenv("ECSGA_DATA", raising=False)
        monkeypatch.setitem(SOURCES, name, (Path("download").resolve().as_uri(), SOURCES[name][1]))
        return tutorial_data(name)

    return get


def test_waterbirds_is_unpacked(fetch):
    packed({"waterbird_complete95_forest2water2/metadata.csv": b"y\n1\n"})
    assert (fetch("waterbirds") / "metadata.csv").read_bytes() == b"y\n1\n"


def test_reviews_are_fetched_once_and_become_a_table(fetch):
    review = b"<review>\n<review_text>\nShort &amp;\nsweet\n</review_text>\n</review>\n"
    packed({f"sorted_data_acl/{name}.review": review for name in ("books/positive", "books/unlabeled", "dvd/negative")})
    fetch("amazon-reviews.csv.gz"), Path("download").unlink()
    assert pd.read_csv(fetch("amazon-reviews.csv.gz")).values.tolist() == [["Short &\nsweet", "positive", "books"]]


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize("content", [None, b"<html>Moved</html>"])
def test_a_failed_download_says_why_and_leaves_nothing(fetch, name, content):
    if content:
        Path("download").write_bytes(content)
    with pytest.raises(FileNotFoundError, match="ECSGA_DATA.*could not be fetched"):
        fetch(name)
    assert not list((cache_folder() / "tutorials").iterdir())

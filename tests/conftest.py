import os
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

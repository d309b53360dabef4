"""The feature cache saves work, and never changes a result."""

import os
import shutil
import sqlite3
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import framed, learner, pretrained, write_images
from PIL import Image

from ecsga_fastai import audit
from ecsga_fastai.cli.main import main
from ecsga_fastai.core.cache import FeatureCache, cache_file, digest
from ecsga_fastai.core.files import cache_folder
from ecsga_fastai.defaults.backbones import PictureModel
from ecsga_fastai.networks import rows as stores


@pytest.fixture
def run(monkeypatch, tmp_path):
    "Audits the folder `pics`, and gives the number of pictures that the backbone saw, and the scores."
    real, seen = PictureModel._run, []
    monkeypatch.setattr(PictureModel, "_run", lambda model, batch: (seen.append(len(batch)), real(model, batch))[1])
    write_images(tmp_path / "pics", 24)

    def audited(*words, size=32):
        seen.clear()
        assert main(["audit", "pics", "--size", str(size), "--out", "out", "--overwrite", "--epochs", "1", *words]) == 0
        return sum(seen), pd.read_csv("out/scores.csv")["score"].tolist()

    return audited


def test_only_what_has_changed_is_computed_again(run, capsys):
    n, scores = run()
    assert n == 24 and run() == (0, scores) and run("--no-cache") == (24, scores) and run(size=48)[0] == 24
    shutil.move("pics/class 0/0.png", "pics/class 1/renamed.png")
    assert run()[0] == 0
    Image.new("RGB", (20, 20)).save("pics/class 0/3.png")
    assert run()[0] == 1
    assert main(["cache"]) == 0 and str(cache_file()) in capsys.readouterr().out
    assert main(["cache", "--clear"]) == 0 and run()[0] == 24


def test_features_of_other_views_are_neither_used_nor_left_beside_the_cache(run, monkeypatch):
    assert run()[0] == 24
    monkeypatch.setattr("ecsga_fastai.core.cache.VERSION", 99)
    assert run()[0] == 24 and list(cache_folder().glob("features*")) == [cache_file()]


@pytest.mark.parametrize("damage", ["an entry", "the header", "the end"])
def test_damage_is_recomputed(run, damage):
    _, scores = run()
    if damage == "an entry":
        with sqlite3.connect(cache_file()) as db:
            db.execute("UPDATE entries SET rows = zeroblob(length(rows)) WHERE rowid = 1")
    else:
        data = cache_file().read_bytes()
        cache_file().write_bytes(data[:20_000] if damage == "the end" else b"oops" * 50 + data[200:])
    assert run() == (1 if damage == "an entry" else 24, pytest.approx(scores, abs=0.01)) and run()[0] == 0


WRITER = """
import itertools, sys, numpy
from ecsga_fastai.core.cache import FeatureCache, digest
for i in itertools.count():
    FeatureCache(b"").put([digest([i])], {"own": numpy.full((1, 2000), i, "float32")})
    print(i, flush=True)
"""


def test_two_writers_that_are_killed_leave_all_that_they_had_finished():
    writers = [
        subprocess.Popen([sys.executable, "-W", "error", "-c", WRITER], stdout=subprocess.PIPE) for _ in range(2)
    ]
    for writer in writers:
        assert [int(writer.stdout.readline()) for _ in range(50)] == list(range(50))
        writer.kill(), writer.communicate()
    assert [rows["own"][-1] for rows in FeatureCache(b"").get([digest([i]) for i in range(50)])] == list(range(50))


def test_what_was_used_longest_ago_makes_room(monkeypatch):
    monkeypatch.setenv("ECSGA_CACHE_GB", "0.0005")
    cache = FeatureCache(b"")
    for i in range(200):
        cache.put([digest([i])], {"own": np.zeros((1, 2000), "float32")}), cache.get([digest([0])])
    assert [rows is not None for rows in cache.get([digest([i]) for i in (0, 1, 199)])] == [True, False, True]
    assert cache_file().stat().st_size <= 500_000


def test_the_folder_follows_xdg_and_a_useless_one_costs_only_time(monkeypatch, tmp_path):
    monkeypatch.delenv("ECSGA_CACHE"), monkeypatch.setenv("XDG_CACHE_HOME", os.fspath(tmp_path / "file"))
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="Going on without it"):
        assert cache_folder() == tmp_path / "file/ecsga_fastai" and FeatureCache(b"").get([b"a"]) == [None]


def test_the_library_uses_it_on_request_and_keeps_large_views_on_disk(monkeypatch):
    x, y, _ = framed(600)

    def audited(**options):
        model, seen = pretrained(), []
        model[1][1].reset_parameters() if options else None  # Another head, on the same body
        model[0][0].register_forward_hook(lambda layer, args, out: seen.append(len(out)))
        torch.manual_seed(0)
        scores = audit(learner(x, y, model=model, valid=False), 1, **options).scores.values
        return sum(seen) > 600, scores

    expected = audited()[1]
    assert not cache_file().exists()
    monkeypatch.setattr(stores, "MAX_BYTES_IN_MEMORY", 0)
    for ran, (did, scores) in zip((True, False), (audited(cache_features="disk") for _ in range(2))):
        assert did == ran and torch.equal(scores, expected)
    assert isinstance(stores.RowStore(2)._empty((2, 3), "float32"), np.memmap)

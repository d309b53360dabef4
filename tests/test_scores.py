"""Scores follow their items, and survive in files."""

import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from fastai.data.transforms import FuncSplitter, get_image_files
from fastai.tabular.all import Categorify, Normalize, TabularPandas
from helpers import ROOT, image_dls, learner, shortcut_data, table, write_images
from hypothesis import given
from hypothesis import strategies as st

from ecsga_fastai import BiasScores, GradientAlignmentCallback, attach_pseudo_labels, tensor_dls
from ecsga_fastai.batches.identity import read_items
from ecsga_fastai.core.items import Items, match_items

X, Y, FLAGS = shortcut_data(64)


def scored(dls, flags):
    return BiasScores(flags, items=read_items(dls.train))


@given(st.lists(st.text(), min_size=1, max_size=12, unique=True), st.randoms())
def test_any_order_is_matched(keys, random):
    items = Items(torch.arange(len(keys)) % 3, "path", keys)
    order = random.sample(range(len(keys)), len(keys))
    assert match_items(items, items.take(torch.tensor(order))).tolist() == order


def test_moved_and_reordered_files_are_realigned(tmp_path):
    split = FuncSplitter(lambda path: int(path.stem) > 40)
    first = image_dls(write_images(tmp_path / "here"), splitter=split)
    scored(first, [int(path.stem) % 4 == 0 for path in first.train_ds.items]).save("scores")
    shutil.move(tmp_path / "here", tmp_path / "there")
    second = image_dls(tmp_path / "there", splitter=split, get_items=lambda folder: get_image_files(folder)[::-1])
    attach_pseudo_labels(second, "scores")
    assert second.pseudo_labels.tolist() == [int(path.stem) % 4 == 0 for path in second.train_ds.items]


def test_another_split_is_refused(tmp_path):
    first, second = (image_dls(write_images(tmp_path), seed=seed) for seed in (1, 2))
    with pytest.raises(ValueError, match=r"no score, such as path 'class .*random split"):
        attach_pseudo_labels(second, scored(first, torch.rand(len(first.train_ds))))


def tabular(frame):
    return TabularPandas(frame, [Categorify, Normalize], ["shade"], ["id"], "y").dataloaders(8)


@pytest.mark.parametrize("renumber", [False, True])
def test_shuffled_rows_are_realigned(renumber):
    frame = table().sort_values("y", ignore_index=renumber)
    moved = frame.sample(frac=1, random_state=0).sort_values("y", kind="stable", ignore_index=renumber)
    attach_pseudo_labels(dls := tabular(moved), scored(tabular(frame), frame["id"] > 0.3))
    assert dls.pseudo_labels.tolist() == (moved["id"] > 0.3).tolist()


def test_tensors_are_matched_by_content():
    scores, order = scored(tensor_dls((X, Y)), FLAGS), torch.randperm(64)
    attach_pseudo_labels(dls := tensor_dls((X[order], Y[order])), scores)
    assert torch.equal(dls.pseudo_labels, FLAGS[order])
    with pytest.raises(ValueError, match="content of 64"):
        attach_pseudo_labels(tensor_dls((X + 1, Y)), scores)
    with pytest.raises(ValueError, match="another label"):
        attach_pseudo_labels(tensor_dls((X, 1 - Y)), scores)


def test_attached_labels_are_used_and_follow_their_items():
    learn, order = learner(X, Y, align := GradientAlignmentCallback()), torch.randperm(64)
    attach_pseudo_labels(learn.dls, FLAGS * 0.6, tau=0.5)
    learn.dls.train = tensor_dls((X[order], Y[order]), bs=16).train
    learn.fit(1)
    assert torch.equal(align.flags, FLAGS[order])
    learn.dls.pseudo_labels = ~FLAGS
    learn.fit(1)
    assert torch.equal(align.flags, ~FLAGS)


@pytest.mark.parametrize("form", [torch.Tensor.float, torch.Tensor.tolist, np.asarray, lambda f: pd.Series(f.numpy())])
def test_true_flags_in_any_form(form):
    attach_pseudo_labels(dls := tensor_dls((X, Y)), form(FLAGS))
    assert torch.equal(dls.pseudo_labels, FLAGS)


def example():
    "The scores that tests/fixtures/scores-v1.safetensors holds."
    items = Items(torch.tensor([0, 1]), "path", ["é/a b.jpg", "=c.png"], ["NA", "sea bird"], torch.tensor([-5, 7]), "r")
    probs = torch.tensor([[0.75, 0.25], [0.875, 0.125]])
    return BiasScores(
        torch.tensor([0.25, 0.875]),
        items=items,
        predicted=torch.tensor([0, 0]),
        probs=probs,
        peers=probs,
        suspect=torch.tensor([False, True]),
        valid=BiasScores([0.5], items=Items(torch.tensor([1]), "row", [17])),
        n_passes=3,
    )


def contents(value):
    if isinstance(value, BiasScores | Items):
        return {name: contents(field) for name, field in vars(value).items()}
    return value.tolist() if isinstance(value, torch.Tensor) else value


def test_a_file_holds_everything(tmp_path):
    assert contents(BiasScores.load(example().save(tmp_path / "new" / "scores"))) == contents(example())


def test_format_version_1_still_opens():
    assert contents(BiasScores.load(ROOT / "tests/fixtures/scores-v1.safetensors")) == contents(example())


def test_every_truncation_is_reported(tmp_path):
    whole = example().save(path := tmp_path / "scores").read_bytes()
    for size in range(0, len(whole), 13):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated"):
            BiasScores.load(path)


@pytest.mark.parametrize(
    ("cause", "data"),
    [
        ("not a score file", pickle.dumps([0.5])),
        ("not a score file", b"item,score\n0,0.5\n"),
        ("not a score file", safetensors.torch.save({"values": torch.ones(1)})),
        ("Upgrade", safetensors.torch.save({"x": torch.ones(1)}, {"format": "ecsga-scores", "version": "3"})),
    ],
    ids=["pickle", "csv", "other tensors", "newer"],
)
def test_foreign_and_newer_files(cause, data, tmp_path):
    (tmp_path / "scores").write_bytes(data)
    with pytest.raises(ValueError, match=cause):
        BiasScores.load(tmp_path / "scores")


@pytest.mark.skipif(os.name != "posix", reason="uses SIGKILL")
def test_a_killed_write_leaves_the_earlier_file_whole(tmp_path):
    example().save("scores")
    code = (
        "import os; from ecsga_fastai.core.files import write_atomically;"
        "os.fsync = lambda fd: os.kill(os.getpid(), 9); write_atomically('scores', b'half')"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == -9
    assert contents(BiasScores.load("scores")) == contents(example())


def test_a_failed_save_leaves_the_earlier_file_and_no_litter(tmp_path, monkeypatch):
    example().save("scores")
    monkeypatch.setattr(os, "fsync", lambda fd: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        BiasScores([0.5]).save("scores")
    assert os.listdir() == ["scores"] and len(BiasScores.load("scores")) == 2

"""What cannot work says why, before the first step (trap 11)."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from fastai.data.core import DataLoaders
from fastai.learner import Learner
from fastai.losses import BCEWithLogitsLossFlat, MSELossFlat
from helpers import learner, net, shortcut_data, weights_of
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from ecsga_fastai import GradientAlignmentCallback, PeerPickingCallback, attach_pseudo_labels, tensor_dls

X, Y, FLAGS = shortcut_data(64)


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, Y)


def on(train):
    return Learner(DataLoaders(train, train), net(), nn.CrossEntropyLoss())


UNSUPPORTED = [
    ("per-sample", lambda: learner(X, Y, loss=lambda out, y: F.cross_entropy(out, y))),
    ("per-sample", lambda: learner(X, Y, loss=lambda out, y, **kwargs: F.cross_entropy(out, y))),
    ("regression", lambda: learner(X, Y.float(), model=net(4, 1), loss=MSELossFlat())),
    ("regression", lambda: learner(X, X[:, 0], model=net(4, 1), loss=lambda a, b: (a - b).abs().mean())),
    ("soft labels", lambda: learner(X, X.sigmoid(), model=net(4, 4), loss=BCEWithLogitsLossFlat())),
    ("segmentation", lambda: learner(torch.rand(64, 1, 4, 4), torch.zeros(64, 4, 4).long(), model=nn.Conv2d(1, 2, 1))),
    ("logits", lambda: learner(X, Y.float(), model=net(4, 1), loss=nn.BCELoss())),
    ("only 2 outputs", lambda: learner(X, Y * 2, model=net())),
    ("class numbers from 0", lambda: learner(X, Y * 2 - 1, model=net())),
    ("iterable", lambda: on(DataLoader(Stream(), batch_size=8))),
    ("batch size", lambda: on(DataLoader([(X, Y)], batch_size=None))),
    ("no full batch", lambda: on(DataLoader(list(zip(X, Y)), batch_size=99, drop_last=True))),
    ("cannot be identified", lambda: on([(X, Y)])),
    ("both rewrite", lambda: learner(X, Y, PeerPickingCallback())),
]


@pytest.mark.parametrize("make", [PeerPickingCallback, partial(GradientAlignmentCallback, FLAGS)])
@pytest.mark.parametrize(("cause", "build"), UNSUPPORTED)
def test_unsupported_learners(cause, build, make):
    learn = build()
    before, loss = weights_of(learn.model), learn.loss_func
    with pytest.raises((ValueError, TypeError), match=cause):
        learn.fit(1, cbs=make())
    assert torch.equal(weights_of(learn.model), before) and learn.loss_func is loss


@pytest.mark.parametrize(
    ("cause", "scores"),
    [
        ("wrong length: 63 for 64", [0.5] * 63),
        ("NaN", [float("nan")] + [0.5] * 63),
        (r"\[0, 1\]", [1.5] * 64),
        (r"\[0, 1\]", [-0.1] * 64),
        ("flat list", torch.zeros(64, 2)),
        ("numbers", ["high"] * 64),
    ],
)
def test_bad_scores(cause, scores):
    with pytest.raises((ValueError, TypeError), match=cause):
        attach_pseudo_labels(tensor_dls((X, Y)), scores)
    with pytest.raises((ValueError, TypeError), match=cause):
        learner(X, Y, GradientAlignmentCallback(scores)).fit(1)


@pytest.mark.parametrize(
    ("make", "name", "values"),
    [
        (PeerPickingCallback, "eta", [0, 1, -1, float("nan"), "0.5"]),
        (PeerPickingCallback, "ascent", [-1]),
        (PeerPickingCallback, "score_every", [0, 1.5]),
        (GradientAlignmentCallback, "tau", [0, 1.1, None]),
        (GradientAlignmentCallback, "gamma", [0, -1, float("inf")]),
    ],
)
def test_options_out_of_range(make, name, values):
    for value in values:
        with pytest.raises((ValueError, TypeError), match=name):
            make(**{name: value})


def test_missing_scores():
    with pytest.raises(ValueError, match="attach_pseudo_labels"):
        learner(X, Y, GradientAlignmentCallback()).fit(1)
    with pytest.raises(ValueError, match="no scores yet"):
        PeerPickingCallback().scores.flags()
    with pytest.raises(ValueError, match="what the peers predict"):
        learner(X, Y, GradientAlignmentCallback(FLAGS, correction=1)).fit(1)


def test_a_diverged_run_stops_and_keeps_the_finished_epochs():
    learn = learner(X, Y, peers := PeerPickingCallback())
    learn.fit(2)
    with pytest.raises(ValueError, match="diverged"):
        learn.fit(2, 1e30)
    assert peers.scores.n_passes == 2
    with pytest.raises(ValueError, match="diverged"):
        learner(X / 0, Y, GradientAlignmentCallback(FLAGS)).fit(1)

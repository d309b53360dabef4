"""Learners that fastai trains are scored rightly: odd outputs, losses, batches and callbacks."""

from collections import namedtuple

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from fastai.callback.core import Callback
from fastai.data.core import DataLoaders, Datasets, TfmdDL, TfmdLists
from fastai.learner import Learner, before_batch_cb
from fastai.torch_core import set_seed
from helpers import learner, net, quiet, shortcut_data, weights_of
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset, WeightedRandomSampler

from ecsga_fastai import BiasScores, GradientAlignmentCallback, audit, bias_scores, debias, group_accuracy, tensor_dls
from ecsga_fastai.runs.state import kept_rng

X, Y, FLAGS = shortcut_data(600)
Output = namedtuple("Output", "logits aux")


class Several(nn.Module):
    def __init__(self, pack):
        super().__init__()
        self.body, self.head, self.aux, self.pack = (
            nn.Sequential(nn.Linear(4, 16), nn.ReLU()),
            nn.Linear(16, 2),
            nn.Linear(16, 2),
            pack,
        )

    def forward(self, x):
        return self.pack(h := self.body(x), self.head(h), self.aux(h))


class Last(nn.Linear):
    def forward(self, out):
        return super().forward(out[0][:, -1])


class Series(Datasets):
    "Indexed a batch at a time."

    def __init__(self):
        super().__init__(tls=[TfmdLists(list(X), []), TfmdLists(list(Y), [])])

    def __getitem__(self, rows):
        return X[rows], Y[rows]


class SeriesDL(TfmdDL):
    def create_item(self, row):
        return row or 0

    def create_batch(self, rows):
        return self.dataset[list(rows)]


def third_part(ds, *cbs, loss=None):
    dls = DataLoaders(DataLoader(ds, 32, shuffle=True), DataLoader(ds, 64))
    dls.n_inp = 1
    return quiet(Learner(dls, net(), loss or nn.CrossEntropyLoss(), cbs=list(cbs)))


def lstm():
    return nn.Sequential(nn.LSTM(4, 128, batch_first=True).requires_grad_(False), Last(128, 2))


LEARNERS = {
    "a callback picks the logits": lambda: learner(
        X,
        Y,
        Callback(after_pred=lambda cb: setattr(cb.learn, "pred", cb.pred[1])),
        model=Several(lambda h, z, _: (h, z)),
    ),
    "the loss picks the logits": lambda: learner(
        X, Y, model=Several(lambda h, z, _: (h, z)), loss=lambda out, y: F.cross_entropy(out[1], y)
    ),
    "an auxiliary head": lambda: learner(
        X,
        Y,
        model=Several(lambda _, *z: Output(*z)),
        loss=lambda out, y: F.cross_entropy(out.logits, y) + 0.4 * F.cross_entropy(out.aux, y),
    ),
    "a dictionary": lambda: learner(
        X,
        Y,
        model=Several(lambda h, z, _: {"h": h, "logits": z}),
        loss=lambda out, y: F.cross_entropy(out["logits"], y),
    ),
    "a frozen body with a tuple": lambda: learner(X[:, None], Y, model=lstm()),
    "a function that the model needs": lambda: learner(
        X[:, :, None] + 50, Y, before_batch_cb(lambda cb, xb, yb: ((xb[0][..., 0] - 50,), yb)), model=net()
    ),
    "metadata that is dropped": lambda: third_part(
        list(zip(X, Y, torch.rand(600, 2))), Callback(before_batch=lambda cb: setattr(cb.learn, "yb", cb.yb[:1]))
    ),
    "a weight for each item": lambda: third_part(
        TensorDataset(X, Y, 0.5 + torch.rand(600)),
        loss=lambda z, y, w: (w * F.cross_entropy(z, y, reduction="none")).mean(),
    ),
    "indexed by the batch": lambda: quiet(
        Learner(
            DataLoaders(*(SeriesDL(Series(), bs=32, shuffle=s, num_workers=0) for s in (True, False))),
            net(),
            nn.CrossEntropyLoss(),
        )
    ),
}


@pytest.mark.parametrize("name", LEARNERS)
def test_the_exceptions_are_found_and_trained_on(name):
    assert (bias_scores(LEARNERS[name](), 4, 2e-2).flags() == FLAGS).float().mean() > 0.97
    assert debias(LEARNERS[name](), 8, 2e-2).verdict == "shortcut"


@pytest.mark.filterwarnings("ignore:No training item is flagged")
@pytest.mark.parametrize("name", LEARNERS)
def test_with_equal_weights_training_is_fastais_own(name):
    found = []
    for cbs in ([], [GradientAlignmentCallback(torch.zeros(600))]):
        set_seed(0)
        learn = LEARNERS[name]()
        if isinstance(learn.dls.train, DataLoader):  # PyTorch's shuffle draws from the global generator
            learn.dls.loaders[0] = learn.dls.valid
        learn.fit(1, 1e-2, cbs=cbs)
        found.append(weights_of(learn.model))
    assert torch.allclose(*found, atol=1e-4)


def test_a_callback_that_is_random_in_validation_is_left_out_of_scoring():
    noise = before_batch_cb(lambda cb, xb, yb: ((xb[0] + 0.01 * torch.rand(1),), yb))
    with pytest.warns(UserWarning, match="at random"):
        bias_scores(learner(X, Y, noise), 1)


def test_nan_in_the_validation_set_alone_stops_nothing():
    valid = X[:20].clone()
    valid[3, 0] = torch.nan
    for model in (net(), nn.Sequential(nn.Linear(4, 8).requires_grad_(False), net(8))):
        learn = quiet(Learner(tensor_dls((X, Y), (valid, Y[:20]), 32), model, nn.CrossEntropyLoss()))
        result = debias(learn, 4, 1e-2)
        assert result.verdict == "shortcut" and result.scores.valid is None


@pytest.mark.parametrize(
    "sampler", [SubsetRandomSampler(range(300)), WeightedRandomSampler([1] * 300 + [0] * 300, 300)]
)
def test_items_that_a_sampler_holds_back_have_no_say(sampler):
    found = []
    for y in (Y, torch.cat([Y[:300], 1 - Y[300:]])):
        torch.manual_seed(0)
        dl, model = (
            DataLoader(TensorDataset(X, y), 32, sampler=sampler),
            nn.Sequential(nn.Linear(4, 8).requires_grad_(False), net(8)),
        )
        learn = quiet(Learner(DataLoaders(dl, DataLoader([])), model, nn.CrossEntropyLoss()))
        found.append((bias_scores(learn, 3, cache_features=True).values[:300], audit(learn, 3).findings.lead.evidence))
    assert torch.equal(found[0][0], found[1][0]) and found[0][1].alone.n == found[1][1].alone.n == 300
    assert abs(found[0][1].contradicts.n - found[1][1].contradicts.n) <= 3


def test_callbacks_never_see_cached_features_and_caching_can_be_turned_off():
    widths, calls = set(), []
    model = nn.Sequential(nn.Linear(4, 8).requires_grad_(False), net(8))
    spy = Callback(after_pred=lambda cb: widths.add(cb.xb[0].shape[1]))
    with pytest.warns(UserWarning, match="expects the real inputs"):
        bias_scores(learner(X, Y, spy, model=model), 1, cache_features=True)
    model[0].register_forward_hook(lambda layer, args, out: calls.append(layer.training))
    audit(learner(X, Y, model=model), 2)
    assert widths == {4} and not any(calls)
    audit(learner(X, Y, model=model), 2, cache_features=False)
    assert any(calls)


def test_class_weights_are_moved_before_they_are_used():
    class Weighted(nn.CrossEntropyLoss):
        def to(self, *args):
            self.weight = torch.tensor([1.0, 3.0])
            return self

    assert len(audit(learner(X, Y, loss=Weighted(torch.ones(2, device="meta"))), 1).scores) == 600


@pytest.mark.parametrize("n_classes", [2, 60])
def test_nothing_sparse_is_sent_to_the_device(n_classes, monkeypatch):
    to, y = torch.Tensor.to, torch.arange(600) % n_classes
    monkeypatch.setattr(torch.Tensor, "to", lambda t, *a, **k: pytest.fail("sparse") if t.is_sparse else to(t, *a, **k))
    before = weights_of((learn := learner(X, y)).model)
    learn.fit(1, cbs=GradientAlignmentCallback(BiasScores(FLAGS, predicted=(y + FLAGS) % n_classes), correction=0.3))
    assert not torch.equal(weights_of(learn.model), before)


def test_the_random_state_of_every_gpu_is_kept(monkeypatch):
    states = {0: "first", 1: "second"}
    for module in (torch.cuda, torch.cuda.random):
        monkeypatch.setattr(module, "device_count", lambda: 2)
        monkeypatch.setattr(module, "get_rng_state", lambda device=0: states[device])
        monkeypatch.setattr(module, "set_rng_state", lambda state, device=0: states.update({device: state}))
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with kept_rng():
        states.update({0: "drawn from", 1: "drawn from"})
    assert states == {0: "first", 1: "second"}


def test_the_random_state_of_mps_is_kept(monkeypatch):
    state = ["before"]
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda: state[-1])
    monkeypatch.setattr(torch.mps, "set_rng_state", state.append)
    with kept_rng():
        state.append("drawn from")
    assert state[-1] == "before"


NAMES = ["dog", "cat", "dog", "cat"]


@pytest.mark.parametrize(
    ("preds", "labels"),
    [(np.eye(2)[[1, 0, 1, 1]], NAMES), ([1, 0, 1, 1], NAMES), (np.eye(2)[[1, 0, 1, 1]], [7, 3, 7, 3])],
)
def test_class_numbers_stand_for_the_sorted_names(preds, labels):
    assert group_accuracy(preds, labels) == {"accuracy": 0.75, "mean_class": 0.75, "worst_class": 0.5}


@pytest.mark.parametrize(
    ("preds", "labels"), [(np.eye(3)[[1, 0, 1, 2]], NAMES), ([1, 0, 2, 1], NAMES), (NAMES, [1, 0, 1, 0])]
)
def test_predictions_that_cannot_be_matched_are_refused(preds, labels):
    with pytest.raises(ValueError, match="cannot be matched"):
        group_accuracy(preds, labels)

"""`bias_scores` and `debias`."""

import os

import numpy as np
import pytest
import torch
from fastai.callback.all import Callback, CSVLogger, SaveModelCallback
from fastai.learner import Learner
from fastai.torch_core import set_seed
from helpers import CASES, Interrupt, learner, shortcut_data, weights_of

from ecsga_fastai import (
    BiasScores,
    GradientAlignmentCallback,
    PeerPickingCallback,
    audit,
    bias_scores,
    debias,
    tensor_dls,
)
from ecsga_fastai.auto.clones import Cloner
from ecsga_fastai.auto.standins import CopyStandIn
from ecsga_fastai.auto.training import Recipe
from ecsga_fastai.core.splits import Splits


def accuracy(learn, x, y):
    return (learn.model.eval()(x).argmax(1) == y).float().mean().item()


def test_bias_scores_leaves_the_learner_as_it_was():
    x, y, _ = shortcut_data()
    learn = learner(x, y, SaveModelCallback(), CSVLogger())
    before = (weights_of(learn.model).tolist(), list(learn.cbs), learn.dls.train.rng.getstate(), dict(vars(learn.dls)))
    assert len(bias_scores(learn, 2)) == 400
    after = (weights_of(learn.model).tolist(), list(learn.cbs), learn.dls.train.rng.getstate(), vars(learn.dls))
    assert after == before and learn.opt is None and all(cb.learn is learn for cb in learn.cbs)
    assert not os.listdir()


def test_bias_scores_is_the_callback_on_a_copy():
    x, y, _ = shortcut_data()
    learn, peers = learner(x, y), PeerPickingCallback()
    set_seed(1)
    scores = bias_scores(learn, 3, 1e-2)
    set_seed(1)
    learn.fit(3, 1e-2, cbs=peers)
    assert torch.equal(scores.values, peers.scores.values)


def test_ctrl_c_hands_over_the_scores_so_far():
    with pytest.raises(KeyboardInterrupt) as stop:
        bias_scores(learner(*shortcut_data()[:2], Interrupt(2)), 5)
    assert stop.value.scores.n_passes == 2


@pytest.mark.parametrize("n_classes", [2, 4])
def test_a_shortcut_is_found_and_removed(n_classes):
    x, y, flags = shortcut_data(2000, n_classes, rho=0.95)
    (plain := learner(x, y, bs=64)).fit_one_cycle(6, 3e-3)
    result = debias(learn := learner(x, y, bs=64, valid=False), 6, 3e-3)
    test = shortcut_data(2000, n_classes, rho=1 / n_classes, seed=1)[:2]
    assert (result.verdict, result.debiased) == ("shortcut", True)
    assert accuracy(learn, *test) > accuracy(plain, *test) + 0.1
    assert (result.scores.flags() == flags).float().mean() > 0.99
    assert "not proof" in repr(result) and f"the {int(result.scores.flags().sum())} that break it" in repr(result)


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("cause", ["nothing", "overlap", "wrong labels", "both", "pure noise"])
def test_other_causes_of_flags_are_no_shortcut(cause, n_classes):
    y = torch.randint(n_classes, (2000,))
    spread = {"overlap": 0.6, "both": 0.4, "pure noise": 1000}.get(cause, 0.1)
    x = (torch.eye(n_classes)[y] + spread * torch.randn(2000, n_classes)) / max(spread, 1)
    if cause in ("wrong labels", "both"):
        y[:100] = (y[:100] + 1) % n_classes
    result = debias(learner(x, y, bs=64), 6, 1e-2)
    assert result.verdict != "shortcut" and not result.debiased and "trained plainly" in result.action
    assert result.verdict == "none" or cause != "nothing"


def test_wrong_labels_are_listed_and_left_out():
    x, y, flags = shortcut_data(4000, 4, rho=0.95)
    x[:, :4] = (x[:, :4] + torch.eye(4)[y]) * 2
    wrong = torch.arange(4000) < 120
    y = torch.where(wrong, (y + torch.randint_like(y, 1, 4)) % 4, y)
    result = debias(learner(x, y, bs=64), 6, 1e-2)
    listed = torch.tensor(result.scores.to_df()["suspect"].to_numpy())
    assert (listed & wrong).sum() > 0.8 * max(wrong.sum(), listed.sum())
    seen = set()

    class Spy(GradientAlignmentCallback):
        def weights(self, batch):
            seen.update(batch.idx.tolist())
            return super().weights(batch)

    learner(x, y, Spy(result.scores)).fit(1)
    assert len(seen) > 3700 and not listed[list(seen)].any()


def test_the_validation_set_has_no_say():
    (x, y, _), found = shortcut_data(600), []
    for valid in (None, (x[:99], y[:99]), (-x[:50], 1 - y[:50])):
        set_seed(1)
        learn = learner(x, y)
        learn.dls = tensor_dls((x, y), valid, bs=32)
        debias(learn, 4, 1e-2)
        found.append(weights_of(learn.model))
    assert torch.equal(found[0], found[1]) and torch.equal(found[0], found[2])


@pytest.mark.parametrize("corrected", [False, True])
def test_cross_fitting_never_predicts_what_it_trained_on(corrected):
    y = torch.randint(2, (200,))
    learn = learner(torch.eye(200), y)  # The labels can be memorised, and nothing else
    scores = bias_scores(learn, 2, 1e-9)
    scores = type(scores)(torch.arange(200) < 40, predicted=scores.predicted)
    judge = CopyStandIn(Cloner.of(learn), Splits(y.numpy(), 2, np.ones(200, bool), np.arange(200)), 20, 3e-2)
    reading = judge._cross_fit(scores if corrected else None)
    assert 0.35 < (reading.top == y).float().mean() < 0.65 and reading.seen.all()


@pytest.mark.parametrize(("learnable", "n_epoch", "waits"), [(False, 4, 3), (False, 20, 5), (True, 8, 8)])
def test_exceptions_that_stay_unlearnt_are_drawn_more_often(learnable, n_epoch, waits):
    y, flags = torch.arange(1000) % 5, torch.arange(1000) < 40
    guesses = torch.where(flags, (y + 1) % 5, y)
    x = torch.cat([torch.eye(5)[y if learnable else 0 * y], flags[:, None]], 1)
    model, drawn = torch.nn.Linear(6, 5), []
    model.register_forward_pre_hook(lambda m, inputs: inputs[0] * torch.tensor([1, 1, 1, 1, 1, 0]))
    watch = Callback(after_pred=lambda cb: drawn.append((cb.epoch, int(cb.x[:, -1].sum()))) if cb.training else None)
    learn = Learner(tensor_dls((x, y), bs=50), model, torch.nn.CrossEntropyLoss(), cbs=watch)
    Recipe(BiasScores(flags, predicted=guesses), strength=1).train(learn, n_epoch, 0.1)
    assert set(drawn) == {(epoch, 3 if epoch < waits else 20) for epoch in range(n_epoch)}


@pytest.mark.parametrize("make", CASES)
def test_every_kind_of_learner(make, tmp_path):
    learn = make(tmp_path, 0).learn
    before, cbs = weights_of(learn.model), list(learn.cbs)
    assert len(audit(learn, 2, 3e-2).scores) == len(learn.dls.train_ds) and torch.equal(weights_of(learn.model), before)
    result = debias(learn, 2, 3e-2, against=np.arange(len(learn.dls.train_ds)) % 2)
    assert len(result.scores) == len(learn.dls.train_ds) and list(learn.cbs) == cbs
    assert result.debiased and not torch.equal(weights_of(learn.model), before)


@pytest.mark.parametrize("n_epoch", [1, 4, 12])
def test_the_work_is_under_eight_plain_fits(n_epoch):
    (x, y, _), work = shortcut_data(1000), []
    learn = learner(x + torch.tensor([1, 1, 0, 0]) * torch.randn(1000, 4), y, valid=False)
    learn.model.register_forward_hook(
        lambda model, inputs, out: work.append(len(out) * (1 if model.training else 1 / 3))
    )
    debias(learn, n_epoch, 1e-2)
    assert sum(work) < (8 + (n_epoch == 1)) * 1000 * n_epoch  # Plain copies of so short a fit get twice the epochs


def test_overrides_and_bad_arguments():
    x, y, _ = shortcut_data(1000)
    result = debias(learner(x, y), 4, 1e-2, use="plain")
    assert (result.verdict, result.debiased) == ("shortcut", False) and "as you asked" in result.action
    for cause, call in [
        ("n_epoch", lambda: debias(learner(x, y), 0)),
        ("lr", lambda: debias(learner(x, y), 1, -1.0)),
        ("use", lambda: debias(learner(x, y), 1, use="best")),
        ("remove_cb", lambda: debias(learner(x, y, PeerPickingCallback()), 1)),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_classes_that_overlap_are_no_shortcut_for_any_seed():
    for seed in range(6):
        set_seed(seed)
        y = torch.randint(2, (2000,))
        assert audit(learner(torch.eye(2)[y] + 0.6 * torch.randn(2000, 2), y, bs=64), 6, 1e-2).verdict != "shortcut"


def test_the_verdict_does_not_depend_on_the_strength_but_the_quoted_gain_does():
    results = []
    for strength in (0.1, 0.9):
        set_seed(0)
        results.append(debias(learner(*shortcut_data(2000, rho=0.95)[:2], bs=64), 6, 1e-2, strength=strength))
    weak, strong = results
    assert weak.verdict == strong.verdict == "shortcut" and weak.shortcuts[0].gain < strong.shortcuts[0].gain

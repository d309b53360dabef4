"""No confident wrong verdict."""

from functools import partial

import pytest
import torch
from fastai.optimizer import SGD
from fastai.torch_core import set_seed
from helpers import learner, net, shortcut_data, weights_of
from torch import nn

from ecsga_fastai import audit, bias_scores, colored_digits, debias, mlp


def unequal(n, share, rho):
    "A weak real cue. With `rho`, a loud shortcut stands beside it."
    y, flags = (torch.rand(n) < share).long(), torch.rand(n) > (rho or 0.5)
    return torch.cat([y[:, None] + 1.2 * torch.randn(n, 3), 3 * torch.eye(2)[y ^ flags]], 1), y, flags


@pytest.mark.parametrize("share", [1 / 4, 1 / 11])
@pytest.mark.parametrize("view", [None, lambda x: x])
def test_a_rare_class_is_not_flagged_wholesale_and_its_exceptions_are_found(share, view):
    x, y, _ = unequal(3000, share, None)
    assert bias_scores(learner(x, y, bs=64), 6, 1e-2, view=view).flags()[y == 1].float().mean() < 0.33
    x, y, flags = unequal(3000, share, 0.93)
    found = bias_scores(learner(x, y, bs=64), 6, 1e-2, view=view).flags()
    assert (found == flags)[y == 1].float().mean() > 0.95


def test_the_papers_unbalanced_peers_stay_reachable_and_show_why_they_are_not_the_default():
    x, y, _ = unequal(3000, 1 / 11, None)
    assert bias_scores(learner(x, y, bs=64), 6, 1e-2, balance=False).flags()[y == 1].float().mean() > 0.5


def test_a_loss_that_balances_the_classes_is_not_balanced_twice():
    x, y, _ = unequal(3000, 1 / 11, None)
    loss = nn.CrossEntropyLoss(1 / y.bincount())
    assert bias_scores(learner(x, y, bs=64, loss=loss), 6, 1e-2).flags()[y == 0].float().mean() < 0.33


@pytest.mark.parametrize("how", ["fitted", "loaded"])
def test_a_model_that_has_seen_the_labels_gets_no_verdict(how):
    train, model = colored_digits().train, mlp(192)
    (learn := learner(train.x, train.y, model=model, bs=64)).fit_one_cycle(20, 3e-3)
    with pytest.warns(UserWarning, match="trained on these labels already"):
        found = audit(learn if how == "fitted" else learner(train.x, train.y, model=model, bs=64), 3)
    assert found.verdict == "unclear" and "already" in found.summary


def test_sgd_gets_the_verdict_and_the_gain_of_adam_and_is_given_back():
    data, sgd = colored_digits(), partial(SGD, mom=0.9)
    result = debias(learn := learner(data.train.x, data.train.y, model=mlp(192), bs=64, opt_func=sgd), 15, 0.05)
    assert result.verdict == "shortcut" and "Adam stood in" in result.action and learn.opt_func is sgd
    assert (learn.model(data.test.x / 255).argmax(1) == data.test.y).float().mean() > 0.8


def patients(noise):
    "Four rows a patient, an easy task, and wrong labels for 18 patients."
    y = torch.randint(2, (300,))
    x = torch.cat([4 * torch.eye(2)[y] + 0.3 * torch.randn(300, 2), torch.randn(300, 30)], 1).repeat(4, 1)
    x[:, 2:] += noise * torch.randn(1200, 30)
    y[:18] = 1 - y[:18]
    return learner(x, y.repeat(4), model=nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 2)))


@pytest.mark.parametrize(("noise", "groups"), [(0, None), (0.2, None), (0.6, torch.arange(300).repeat(4))])
def test_rows_of_one_patient_do_not_vouch_for_each_other(noise, groups, monkeypatch):
    assert audit(patients(noise), 10, 3e-3, groups=groups).verdict != "shortcut"
    if not noise:  # They would
        monkeypatch.setattr("ecsga_fastai.auto.reading.row_groups", lambda rows: torch.arange(len(rows)).numpy())
        assert audit(patients(noise), 10, 3e-3).verdict == "shortcut"


def test_named_patients_with_wrong_labels_do_not_pass_for_a_shortcut():
    verdicts = [audit(patients(0.6), 10, 3e-3, groups=torch.arange(300).repeat(4)).verdict for _ in range(6)]
    assert verdicts.count("none") >= 5 and "shortcut" not in verdicts


@pytest.mark.parametrize("cause", ["noise", "no steps"])
def test_a_model_that_learnt_nothing_gets_no_verdict(cause):
    x, y, _ = shortcut_data(600)
    (model := net())[2].weight.data.zero_()
    found = audit(
        learner(torch.randn(600, 4) if cause == "noise" else x, y, model=model), 4, 1e-2 if cause == "noise" else 1e-12
    )
    assert found.verdict == "unclear" and "no better than chance" in found.summary


def test_without_a_shortcut_the_model_is_the_plain_one_to_the_bit():
    y, found = torch.arange(400) % 2, []
    x = torch.eye(2)[y] + 0.5 * torch.randn(400, 2)
    for train in (lambda learn: debias(learn, 3, 1e-2), lambda learn: learn.fit_one_cycle(3, 1e-2)):
        set_seed(1)
        train(learn := learner(x, y, model=nn.Sequential(nn.Dropout(0.1), net(2))))
        found.append(weights_of(learn.model))
    assert torch.equal(*found)

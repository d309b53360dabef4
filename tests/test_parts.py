"""Each part of the two callbacks against a plain loop, and the rules by which parts are chosen."""

import copy
import json
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from fastai.callback.core import Callback
from fastai.callback.tracker import EarlyStoppingCallback, SaveModelCallback
from fastai.callback.training import GradientAccumulation
from fastai.optimizer import SGD
from fastai.torch_core import set_seed
from helpers import framed, learner, net, pretrained, shortcut_data, tunable, weights_of
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from torch import nn

from ecsga_fastai import (
    BiasScores,
    GradientAlignmentCallback,
    HoldBatchNormCallback,
    PeerPickingCallback,
    debias,
    view_scores,
)
from ecsga_fastai.callback import refit, teacher
from ecsga_fastai.core.items import Items
from ecsga_fastai.core.prior import ShortcutPrior, log_costs

X, Y, FLAGS = shortcut_data(96, 3, rho=0.8)
SCORES = BiasScores(FLAGS, predicted=X[:, 3:].argmax(1))


class Steps(Callback):
    "Each training step's inputs, labels, logits, loss and real gradient at the logits."

    def before_fit(self):
        self.seen = []

    def before_backward(self):
        self.pred.retain_grad()

    def after_backward(self):
        self.seen.append((self.xb[0], self.yb[0], self.pred.detach(), float(self.loss), self.pred.grad.clone()))


def rows_of(batch, x):
    return [int((x == item).flatten(1).all(1).nonzero()) for item in batch]


def paper_weights(logits, y, flags, gamma):
    pulls = [1 - z.softmax(0)[label].item() for z, label in zip(logits, y)]
    flagged, others = (sum(pull for pull, flag in zip(pulls, flags) if flag == side) for side in (True, False))
    weights = torch.tensor([1 if flag else flagged / (gamma * others) for flag in flags])
    return weights / weights.mean()


def trained(make, *cbs, **options):
    set_seed(1)
    (learn := make()).fit(2, 1e-2, cbs=list(cbs), **options)
    return weights_of(learn.model)


@pytest.fixture
def pictures():
    x, y, flags = framed(400, rho=0.9)
    return x, y, flags, BiasScores(flags, predicted=y ^ flags)


@pytest.mark.parametrize(
    "options", [{"parts": []}, {"correction": 0}, {"correction": 0, "strength": 1, "hold_stats": False}]
)
def test_the_paper_and_nothing_else(options, pictures):
    x, y, flags, _ = pictures
    scores = BiasScores(flags, predicted=torch.randint(2, (400,)), source="trained peers")  # Which no trial supports
    learn, align = tunable(x, y, spy := Steps()), GradientAlignmentCallback(scores, **options)
    learn.fit(1, cbs=align)
    for xb, yb, logits, loss, _ in spy.seen:
        weights = paper_weights(logits, yb, flags[rows_of(xb, x)], 1)
        assert loss == pytest.approx(float((weights * F.cross_entropy(logits, yb, reduction="none")).mean()), rel=1e-3)
    assert align.parts == [] and learn.model[0][1].num_batches_tracked > 0


@pytest.mark.parametrize("weight", [None, torch.tensor([1.0, 4.0, 2.0])])
def test_smoothing_equals_a_plain_loop(weight):
    align = GradientAlignmentCallback(FLAGS, 1.3, parts=["smoothing"], smoothing=0.2)
    learner(X, Y, align, spy := Steps(), bs=96, loss=nn.CrossEntropyLoss(weight)).fit(2)
    for xb, yb, logits, loss, _ in spy.seen:
        weights, of_class = (
            paper_weights(logits, yb, FLAGS[rows_of(xb, X)], 1.3),
            torch.ones(3) if weight is None else weight,
        )
        each = F.cross_entropy(logits, yb, of_class, reduction="none", label_smoothing=0.2)
        assert loss == pytest.approx(float((weights * each).sum() / of_class[yb].sum()), rel=0.01)


def test_the_taught_loss_equals_a_plain_loop(pictures, monkeypatch):
    (x, y, flags, scores), targets = pictures, torch.randn(400, 2).softmax(1)
    monkeypatch.setattr(teacher, "teacher_targets", lambda fit: targets)
    tunable(x, y, spy := Steps()).fit(1, cbs=GradientAlignmentCallback(scores, parts=["teacher"]))
    for xb, yb, logits, loss, _ in spy.seen:
        rows, expected = rows_of(xb, x), 0
        for i, weight in enumerate(paper_weights(logits, yb, flags[rows], 1)):
            log_p = logits[i].log_softmax(0)
            expected += (0.9 * -targets[rows[i]] @ log_p + 0.1 * weight * -log_p[yb[i]]) / len(rows)
        assert loss == pytest.approx(float(expected), rel=1e-3)


def test_the_refitted_head_answers_as_a_logistic_regression_on_balanced_groups():
    (x, y, flags), (test_x, *_) = shortcut_data(3000), shortcut_data(2000, rho=0.5, seed=1)
    learn = learner(x, y, model=nn.Sequential(nn.Linear(4, 8), nn.Linear(8, 2)), bs=500)
    learn.fit(1, 1e-6, cbs=GradientAlignmentCallback(flags, parts=["refit"]))
    rival = LogisticRegression().fit(x, y, np.where(flags, 9, 1))
    assert (learn.model(test_x).argmax(1).numpy() == rival.predict(test_x)).mean() > 0.95


@pytest.mark.parametrize("ending", ["planned", "stopped", "loaded"])
def test_the_head_is_refitted_however_the_fit_ends(ending, pictures, monkeypatch):
    (x, y, _, scores), written, write = pictures, [], refit.LastLayer.write
    monkeypatch.setattr(refit.LastLayer, "write", lambda *a: (write(*a), written.append(weights_of(a[0].linear))))
    cbs = {"stopped": EarlyStoppingCallback(min_delta=9), "loaded": SaveModelCallback(min_delta=9)}
    (learn := tunable(x, y)).unfreeze()
    learn.add_cb(align := GradientAlignmentCallback(scores))
    learn.fit(3, cbs=cbs.get(ending))
    learn.get_preds()
    assert torch.equal(written[-1], weights_of(learn.model[1][-1])) and len(written) == 1 + (ending == "loaded")
    assert align.summary()["refitted"] and align.order == -1


def test_the_exceptions_of_a_second_shortcut_pull_as_hard_as_the_flagged_ones():
    y, first, second = torch.arange(2000) % 2, torch.arange(2000) < 40, torch.arange(2000) >= 1900
    x = torch.stack([4.0 * (y ^ first) - 2, 4.0 * (y ^ second) - 2, y - 0.5 + 0.2 * torch.randn(2000)], 1)
    align = GradientAlignmentCallback(first, parts=["second_shortcut"])
    (learn := learner(x, y, align, spy := Steps(), model=nn.Linear(3, 2), bs=200)).fit(10, 5e-2)
    xb, *_, grad = spy.seen[-1]
    pulls = [float(grad[part[rows_of(xb, x)]].abs().sum()) for part in (first, second, ~(first | second))]
    assert align.summary()["second_shortcut_items"] == pytest.approx(100, abs=2)
    assert pulls[2] == pytest.approx(pulls[0], rel=1e-3) and pulls[1] <= 1.001 * pulls[0]
    assert (learn.model(x).argmax(1) == y)[second].float().mean() > 0.7


def test_hard_items_are_no_second_shortcut():
    x, y, flags = shortcut_data(2000, 4)
    learner(x, y, align := GradientAlignmentCallback(flags, parts=["second_shortcut"]), bs=100).fit(8, 1e-2)
    assert align.summary()["second_shortcut_items"] == 0


def test_held_statistics_equal_a_body_in_evaluation_mode():
    (x, y, _), model = framed(64), pretrained()
    learn = learner(x, y, HoldBatchNormCallback(), model=copy.deepcopy(model), bs=64, opt_func=SGD, wd=0.0)
    learn.fit(2, 0.1)
    model[0].eval()
    for _ in range(2):
        trainable = [p for p in model.parameters() if p.requires_grad]
        for p, grad in zip(trainable, torch.autograd.grad(F.cross_entropy(model(x), y), trainable)):
            p.data -= 0.1 * grad
    assert torch.allclose(weights_of(learn.model), weights_of(model), atol=1e-4)
    assert learn.model[0][1].num_batches_tracked == 0 and learn.model[1][0].num_batches_tracked == 2


@pytest.mark.parametrize("n_acc", [32, 96])
def test_contributions_are_the_real_gradients(pictures, n_acc):
    x, y, flags, scores = pictures
    tunable(x, y, spy := Steps(), GradientAccumulation(n_acc)).fit(1, cbs=(align := GradientAlignmentCallback(scores)))
    assert "teacher" in align.parts and len(align.contributions) == len(spy.seen)
    for (xb, yb, logits, _, grad), row in zip(spy.seen, align.contributions.to_numpy()):
        flagged, plain = flags[rows_of(xb, x)], logits.softmax(1) - F.one_hot(yb, 2)
        expected = [float(each[part].abs().sum()) for each in (plain, n_acc * grad) for part in (~flagged, flagged)]
        assert row == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "parts"),
    [
        ("frozen", "hold_stats correction smoothing teacher"),
        ("unfrozen", "hold_stats correction smoothing teacher refit"),
        ("new", "correction smoothing oversampling second_shortcut larger_steps"),
    ],
)
def test_which_model_gets_which_parts_and_that_it_is_said(kind, parts, pictures, capsys):
    x, y, flags, scores = pictures
    learn = learner(x, y, model=nn.Sequential(nn.Flatten(), net(768))) if kind == "new" else tunable(x, y)
    if kind == "unfrozen":
        learn.unfreeze()
    assert (align := GradientAlignmentCallback(scores)).parts is None and "by the model" in repr(align)
    learn.fit_one_cycle(1, cbs=align)
    done, listed = json.loads(json.dumps(align.summary(), allow_nan=False)), parts.replace(" ", ", ")
    assert align.parts == parts.split() and listed in repr(align) and listed in capsys.readouterr().out
    assert (done["gamma"], done["strength"], done["flagged"], done["parts"]) == (1, 1, flags.sum(), listed)
    assert (align.gamma, align.strength, align.correction, align.smoothing) == (None,) * 4


def test_passing_a_default_changes_nothing_and_an_option_sets_only_its_part(pictures):
    x, y, _, scores = pictures
    usual = trained(lambda: tunable(x, y), default := GradientAlignmentCallback(scores))
    done = default.summary()
    given = [{name: done[name]} for name in ("smoothing", "correction", "strength", "gamma")]
    for options in [*given, {"hold_stats": True}, {"parts": default.parts}]:
        assert torch.equal(trained(lambda: tunable(x, y), GradientAlignmentCallback(scores, **options)), usual)
    for name, value in (("smoothing", 0), ("hold_stats", False)):
        trained(lambda: tunable(x, y), align := GradientAlignmentCallback(scores, **{name: value}))
        assert align.parts == [part for part in default.parts if part != name]


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (GradientAlignmentCallback, {"parts": ["guide"]}, "no part 'guide'.*teacher"),
        (GradientAlignmentCallback, {"parts": 3}, "list of names"),
        (GradientAlignmentCallback, {"parts": [], "smoothing": 0.1}, "contradicts"),
        (GradientAlignmentCallback, {"parts": ["correction"], "correction": 0}, "contradicts"),
        (GradientAlignmentCallback, {"parts": ["hold_stats"], "hold_stats": False}, "contradicts"),
        (PeerPickingCallback, {"parts": ["teacher"]}, "no part 'teacher'"),
        (PeerPickingCallback, {"parts": [], "views": True}, "contradicts"),
        (PeerPickingCallback, {"parts": ["views"], "score_every": 5}, "score_every"),
    ],
)
def test_a_mistake_in_the_parts_is_refused(make, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make(**options)


@pytest.mark.parametrize("part", ["teacher", "refit"])
def test_a_part_that_cannot_be_used_is_refused_before_the_first_step(part):
    learn = learner(X, Y, model=nn.Sequential(net(6, 3), nn.Tanh()))
    before = weights_of(learn.model)
    with pytest.raises(ValueError, match=f"`{part}` needs"):
        learn.fit(1, cbs=GradientAlignmentCallback(SCORES, parts=[part]))
    assert torch.equal(weights_of(learn.model), before)


def test_a_default_part_that_cannot_be_used_is_left_out_with_a_warning(pictures):
    (x, y, _, scores), model = pictures, pretrained()
    model[1].append(nn.Tanh())
    (learn := tunable(x, y, model=model)).unfreeze()
    with pytest.warns(UserWarning, match="without the part `refit`"):
        learn.fit(1, cbs=(align := GradientAlignmentCallback(scores)))
    assert "teacher" in align.parts and "refit" not in align.parts


def test_scores_from_a_view_train_nothing_and_are_those_of_the_function_and_of_debias(capsys):
    x, y, _ = framed(1200)
    before = weights_of((scout := tunable(x, y, SaveModelCallback())).model)
    scout.fine_tune(2, cbs=(peers := PeerPickingCallback()))
    assert torch.equal(weights_of(scout.model), before) and "need not be trained" in capsys.readouterr().out
    assert peers.parts == ["views"] and peers.view in peers.summary()["scores_from"]
    assert torch.equal(view_scores(tunable(x, y)).values, peers.scores.values)
    assert BiasScores.load(peers.scores.save("scores")).source == peers.scores.source
    set_seed(1)
    (by_hand := tunable(x, y)).fine_tune(1, cbs=GradientAlignmentCallback(peers.scores))
    set_seed(1)
    found = debias(learn := tunable(x, y), 1, fine_tune=True, against=peers.view)
    assert torch.equal(found.scores.values, peers.scores.values)
    assert torch.equal(weights_of(learn.model), weights_of(by_hand.model))


@pytest.mark.parametrize("options", [{"parts": []}, {"views": False}, {"score_every": 20}])
def test_the_papers_peers_are_trained_when_asked_for(options, capsys):
    x, y, _ = framed(1200)
    (scout := tunable(x, y)).fit(1, cbs=(peers := PeerPickingCallback(**options)))
    assert peers.summary()["scores_from"] == "trained peers" and "asks for peers" in capsys.readouterr().out
    assert (scout.model[0][1].num_batches_tracked > 0) == (peers.parts == []) == ("parts" in options)


def test_debias_on_a_small_model_is_the_callback_with_its_scores():
    x, y, _ = shortcut_data(1500)
    set_seed(1)
    result = debias(learn := learner(x, y), 4, 1e-2)
    set_seed(1)
    (by_hand := learner(x, y)).fit_one_cycle(4, 1e-2, cbs=GradientAlignmentCallback(result.scores))
    assert result.debiased and torch.equal(weights_of(learn.model), weights_of(by_hand.model))


@pytest.mark.parametrize(("use", "held"), [("auto", True), ("balanced", True), ("plain", False)])
def test_debias_holds_the_statistics_where_it_finds_nothing(use, held):
    x, y, _ = framed(400, rho=0.5)
    result = debias(learn := tunable(x, y), 1, use=use)
    assert not result.debiased and (learn.model[0][1].num_batches_tracked == 0) == held == ("held" in result.action)


def sound(n_classes, spread, wrong):
    y = torch.arange(3000) % n_classes
    x = torch.randn(n_classes, 20)[y] + spread * torch.randn(3000, 20)
    return x, torch.where(torch.rand(3000) < wrong, (y + 1) % n_classes, y)


@pytest.mark.parametrize("data", [(2, 2.5, 0), (2, 0.5, 0.05), (10, 1.5, 0), (30, 1.2, 0), (30, 0.5, 0.05)], ids=str)
def test_hard_items_and_wrong_labels_get_no_strength_unless_it_is_passed(data):
    x, y = sound(*data)
    learner(x, y, peers := PeerPickingCallback(), bs=100).fit(5, 1e-2)
    with pytest.warns(UserWarning, match="the strength is 0"):
        ours = trained(lambda: learner(x, y, bs=3000), align := GradientAlignmentCallback(peers.scores))
    assert align.summary()["strength"] == 0 and align.parts == []
    assert torch.allclose(ours, trained(lambda: learner(x, y, bs=3000)), atol=1e-4)
    trained(lambda: learner(x, y, bs=3000), asked := GradientAlignmentCallback(peers.scores, strength=0.7))
    assert asked.summary()["strength"] == 0.7


@pytest.mark.parametrize("n_classes", [2, 5, 20])
def test_a_planted_shortcut_gets_full_strength(n_classes):
    x, y, _ = shortcut_data(3000, n_classes, 0.95)
    x[:, :n_classes] *= 0.05  # So that the shortcut is learnt first
    torch.manual_seed(1)
    model = nn.Sequential(nn.Linear(2 * n_classes, 64), nn.ReLU(), nn.Linear(64, n_classes))
    learner(x, y, peers := PeerPickingCallback(), bs=100, model=model).fit(6, 1e-2)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        learner(x, y, align := GradientAlignmentCallback(peers.scores), bs=3000).fit(1)
    assert align.summary()["strength"] == 1


def test_outputs_that_no_item_uses_change_no_default():
    x, y, flags = shortcut_data()
    learner(x, y, align := GradientAlignmentCallback(BiasScores(flags, predicted=y ^ flags)), model=net(4, 18)).fit(1)
    assert [align.summary()[name] for name in ("gamma", "correction", "smoothing")] == [1, 0.3, 0.01]


@pytest.mark.parametrize("parts", [["teacher"], ["refit"], ["correction", "smoothing"]])
def test_class_weights_hold_in_every_part(parts):
    (x, y, flags), test_x, said = framed(800, rho=0.9), framed(1000, rho=0.5)[0], []
    for weight in ([1.0, 1.0], [1.0, 10.0]):
        (learn := tunable(x, y)).loss_func = nn.CrossEntropyLoss(torch.tensor(weight))
        learn.fit(2, 3e-3, cbs=GradientAlignmentCallback(BiasScores(flags, predicted=y ^ flags), parts=parts))
        said.append(learn.model.eval()(test_x).argmax(1).float().mean())
    assert said[1] > said[0] + 0.05


@given(st.integers(0, 10**6), st.integers(2, 30))
def test_the_prior_counts_labels_by_guess(seed, n_classes):
    torch.manual_seed(seed)
    y, guesses = torch.randint(n_classes, (2, 40))
    prior = ShortcutPrior.of(BiasScores(y != guesses, items=Items(y), predicted=guesses), y != guesses, n_classes)
    counts = [[1 + sum((guesses == guess) & (y == c)) for c in range(n_classes)] for guess in guesses[:3]]
    assert torch.allclose(prior[torch.arange(3)].exp(), torch.tensor(counts).float())


@given(st.lists(st.integers(1, 1000), min_size=2, max_size=6), st.floats(0, 1))
def test_weights_that_only_even_out_the_classes_are_no_cost(sizes, power):
    sizes = torch.tensor(sizes)
    assert log_costs(sizes.float() ** -power, sizes).abs().max() < 1e-4


def test_larger_steps_are_those_of_adamw_at_three_times_the_rate():
    model = net(6, 3)
    twin, spy = copy.deepcopy(model), Steps()
    learn = learner(X, Y, spy, model=model, wd=0)
    learn.fit_flat_cos(2, 5e-4, pct_start=0.99, cbs=GradientAlignmentCallback(FLAGS, parts=["larger_steps"]))
    groups = [{"params": [p], "weight_decay": float(p.ndim > 1)} for p in twin.parameters()]
    opt = torch.optim.AdamW(groups, 1.5e-3, (0.9, 0.99), 1e-5)
    for xb, _, _, _, grad in spy.seen:
        opt.zero_grad()
        twin(xb).backward(grad)
        opt.step()
    assert torch.allclose(weights_of(model), weights_of(twin), atol=1e-5) and learn.opt.hypers[0]["lr"] == 5e-4
    with pytest.raises(ValueError, match="needs a schedule"):
        learner(X, Y).fit(1, cbs=GradientAlignmentCallback(FLAGS, parts=["larger_steps"]))

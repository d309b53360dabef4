"""The formulas, against plain loops."""

import copy
import math
from collections import Counter

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from fastai.callback.core import Callback
from fastai.optimizer import SGD
from helpers import learner, net, shortcut_data, weights_of
from hypothesis import given
from hypothesis import strategies as st

from ecsga_fastai import BiasScores, GradientAlignmentCallback, PeerPickingCallback
from ecsga_fastai.batches.loaders import batch_sizes, stratify
from ecsga_fastai.callback.ensemble import RunningScores
from ecsga_fastai.callback.peers import class_maxima, picking_weights
from ecsga_fastai.core.alignment import Trace, alignment_ratio, gradient_contributions
from ecsga_fastai.core.items import Items
from ecsga_fastai.core.scores import Predictions

seeds = st.integers(0, 10**6)


def loop_weights(p, y, eta, ascent):
    def confident(k, i):
        return p[k][i] / max(p[k][j] for j in range(len(y)) if y[j] == y[i]) > eta

    return [[(1 if confident(1 - k, i) else -ascent) * confident(k, i) for i in range(len(y))] for k in (0, 1)]


@given(seeds, st.integers(1, 20), st.integers(2, 30), st.floats(0.05, 0.95))
def test_picking_weights(seed, n, n_classes, eta):
    torch.manual_seed(seed)
    p, y = torch.rand(2, n, dtype=torch.float64), torch.randint(n_classes, (n,))
    found = picking_weights(p, class_maxima(p, y, n_classes)[:, y], eta, 0.25)
    assert found.tolist() == loop_weights(p.tolist(), y.tolist(), eta, 0.25)


@given(seeds, st.integers(2, 20), st.floats(0.1, 10))
def test_ratio(seed, n, gamma):
    torch.manual_seed(seed)
    p, flags = torch.rand(n) * 0.98 + 0.01, torch.arange(n) % 3 == 0
    sums = [sum(1 - p[i].item() for i in range(n) if flags[i] == side) for side in (True, False)]
    found = alignment_ratio(gradient_contributions(p.log(), flags.long()), gamma)
    assert found.item() == pytest.approx(sums[0] / (gamma * sums[1]), rel=1e-4)


@given(seeds, st.integers(2, 300), st.integers(2, 40), st.booleans(), st.floats(0, 1), st.sampled_from([0, 0.4]))
def test_batches_hold_their_quota(seed, n, bs, drop_last, share, least):
    n_flagged = min(max(int(n * share), 1), n - 1)
    sizes = batch_sizes(n, bs, drop_last)
    plan = stratify(
        torch.arange(n_flagged), torch.arange(n_flagged, n), sizes, torch.Generator().manual_seed(seed), least
    )
    assert [len(row) for row in plan] == sizes
    for row in plan:
        usual = max(1, min(len(row) * n_flagged // n + 1, len(row) - 1))
        assert (row < n_flagged).sum() == max(usual, int(least * len(row)))
    visits = Counter(torch.cat(plan).tolist())
    assert np.ptp([visits[i] for i in range(n_flagged)]) <= 1


@given(st.lists(st.integers(0, 3), min_size=1, max_size=15))
def test_the_vote_finds_a_majority(votes):
    votes = votes + [2] * (len(votes) + 1)
    np.random.default_rng(len(votes)).shuffle(votes)
    tally, *rest = [Predictions(torch.ones(1, 1), torch.tensor([vote]), torch.ones(1)) for vote in votes]
    tally = RunningScores.of(tally)
    for reading in rest:
        tally = tally.plus(reading)
    assert tally.scores(Items(torch.tensor([0]))).predicted.item() == 2


@given(st.integers(1, 70))
def test_the_trace_keeps_means_in_fixed_room(n):
    trace = Trace(["x"], size=8)
    for step in range(n):
        trace.add(torch.tensor([float(step)]))
    edges = [*trace.to_df().index, n]
    assert len(edges) <= 9
    assert trace.to_df()["x"].tolist() == pytest.approx([np.mean(range(a, b)) for a, b in zip(edges, edges[1:])])


class Batches(Callback):
    def before_fit(self):
        self.seen = []

    def before_batch(self):
        if self.training:
            self.seen.append((self.epoch, self.xb[0], self.yb[0]))


def descend(model, loss, lr):
    for p, grad in zip(model.parameters(), torch.autograd.grad(loss, list(model.parameters()))):
        p.data -= lr * grad


@pytest.mark.parametrize("every", [None, 3])
def test_stage_one_equals_a_plain_loop(every):
    x, y, _ = shortcut_data(64, 3)
    models = [net(6, 3), net(6, 3)]
    peers, spy = (
        PeerPickingCallback(0.8, ascent=0.3, twin=copy.deepcopy(models[1]), score_every=every, balance=False),
        Batches(),
    )
    learn = learner(x, y, peers, spy, bs=16, model=copy.deepcopy(models[0]), opt_func=SGD)
    learn.fit(3, 0.1)
    passes, picked = [], [0, 0, 0]
    for step, (epoch, xb, yb) in enumerate(spy.seen, 1):
        p = [[model(a).softmax(0)[b] for a, b in zip(xb, yb)] for model in models]
        weights = loop_weights([[v.item() for v in row] for row in p], yb.tolist(), 0.8, 0.3 if epoch else 0)
        picked[epoch] += weights[0].count(1) / 64
        for model, row, w in zip(models, p, weights):
            descend(model, sum(-wi * pi.log() for wi, pi in zip(w, row)) / 16, 0.1)
        if step % (every or 4) == 0:
            passes.append([1 - sum(m(a).softmax(0)[b].item() for m in models) / 2 for a, b in zip(x, y)])
    assert torch.allclose(weights_of(learn.model), weights_of(models[0]), atol=1e-5)
    assert torch.allclose(weights_of(peers.twin.model), weights_of(models[1]), atol=1e-5)
    assert np.allclose(peers.scores.values, np.mean(passes, 0), atol=1e-5)
    assert np.allclose(peers.scores.valid.values, np.mean(passes, 0)[:40], atol=1e-5)
    assert [row[-1] for row in learn.recorder.values] == pytest.approx(picked)


def test_the_ablation_is_plain_training_read_once():
    x, y, _ = shortcut_data(64)
    model, peers, spy = net(), PeerPickingCallback(peer=False, picking=False, ensemble=False, balance=False), Batches()
    learner(x, y, peers, spy, model=copy.deepcopy(model), opt_func=SGD).fit(2, 0.1)
    for _, xb, yb in spy.seen:
        descend(model, F.cross_entropy(model(xb), yb), 0.1)
    assert peers.twin is None
    assert torch.allclose(peers.scores.values, 1 - model(x).softmax(1)[range(64), y], atol=1e-5)


@pytest.mark.parametrize("strength", [1, 0.5])
@pytest.mark.parametrize("correction", [0, 0.7])
def test_stage_two_equals_a_plain_loop(correction, strength):
    x, y, flags = shortcut_data(64, 3, rho=0.8)
    guess, model, spy = x[:, 3:].argmax(1), net(6, 3), Batches()
    align = GradientAlignmentCallback(
        BiasScores(flags, predicted=guess),
        gamma=1.3,
        parts=["correction"] if correction else None,
        correction=correction,
        strength=strength,
    )
    learn = learner(x, y, align, spy, bs=16, model=copy.deepcopy(model), opt_func=SGD)
    learn.fit(2, 0.1)
    pairs = Counter(zip(guess.tolist(), y.tolist()))
    for _, xb, yb in spy.seen:
        rows = [int((x == a).all(1).nonzero()) for a in xb]
        shifts = [
            torch.tensor([strength * correction * math.log(pairs[int(guess[i]), c] + 1) for c in range(3)])
            for i in rows
        ]
        p = [(model(a) + shift).softmax(0)[b] for a, b, shift in zip(xb, yb, shifts)]
        pull = {side: sum(1 - v.item() for v, i in zip(p, rows) if flags[i] == side) for side in (True, False)}
        w = [1 if flags[i] else (pull[True] / (1.3 * pull[False])) ** strength for i in rows]
        descend(model, sum(-wi * pi.log() for wi, pi in zip(w, p)) / sum(w), 0.1)
    assert torch.allclose(weights_of(learn.model), weights_of(model), atol=1e-5)


@pytest.mark.parametrize(("n_classes", "gamma", "expected"), [(2, None, 1), (10, None, 1.6), (4, 2.5, 2.5)])
def test_logit_gradients_stand_in_the_ratio_gamma(n_classes, gamma, expected):
    x, y, flags = shortcut_data(200, n_classes)
    ratios = []

    class Gradients(Callback):
        def before_backward(self):
            self.pred.retain_grad()

        def after_backward(self):
            norms, flagged = self.pred.grad.abs().sum(1), self.xb[0][:, n_classes:].argmax(1) != self.yb[0]
            ratios.append((norms[flagged].sum() / norms[~flagged].sum()).item())

    learner(x, y, GradientAlignmentCallback(flags, gamma, strength=1), Gradients()).fit(2)
    assert ratios == pytest.approx([expected] * 12, rel=1e-4)

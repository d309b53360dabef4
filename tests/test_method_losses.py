"""Each compared method's loss and gradient, against a plain loop (traps 19 to 21)."""

import copy
import math

import numpy as np
import pytest
import torch
from fastai.callback.core import Callback
from fastai.losses import FocalLossFlat
from helpers import learner, net
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import ecsga_fastai as ecsga
from ecsga_fastai.methods.biascon import bias_contrast, draw_weights
from ecsga_fastai.methods.dfr import balanced_rows
from ecsga_fastai.methods.eiil import scale_slopes
from ecsga_fastai.methods.rebias import hsic
from ecsga_fastai.methods.rnf import draw_partners, neutral_loss
from ecsga_fastai.methods.scorers import SCORERS

N, C = 12, 3
Y = torch.arange(N) % C
X = torch.cat([torch.arange(N)[:, None] / 10, torch.randn(N, 3, generator=torch.Generator().manual_seed(0))], 1)
FLAGS = torch.arange(N) < 4
BIAS = torch.where(FLAGS, (Y + 1) % C, Y)


def ids(x):
    return (10 * x[:, 0]).round().long().tolist()


def ce(z, y):
    return -(z[y].exp() / z.exp().sum()).log()


def mean(values):
    values = list(values)
    return sum(values) / len(values)


def gce(z, y):
    return 0.7 * math.exp(-0.7 * ce(z, y).item()) * ce(z, y)


def check(cb, expected, model=None, others=lambda: [], bs=6):
    "At every step of three epochs, the loss and its gradient are those of `expected(learn, rows)`."
    steps = []

    def compare(spy):
        learn = spy.learn
        if learn.training:
            params, want = [*learn.model.parameters(), *others()], expected(learn, ids(learn.xb[0]))
            torch.testing.assert_close(learn.loss_grad, want, rtol=1e-3, atol=1e-5)
            got, want = (torch.autograd.grad(loss, params, retain_graph=True) for loss in (learn.loss_grad, want))
            torch.testing.assert_close(got, want, rtol=1e-2, atol=1e-4)
            steps.append(learn.iter)

    learner(X, Y, cb, Callback(after_loss=compare), bs=bs, model=model, valid=False).fit(3, 0.03)
    assert len(steps) == 3 * (N // bs)


def weighted(weight):
    def expected(learn, rows):
        w = [weight(i, rows) for i in rows]
        return sum(w_i * ce(learn.model(X[i]), Y[i]) for w_i, i in zip(w, rows)) / sum(w)

    return expected


@pytest.mark.parametrize("gamma", [0, 0.5, 2])
def test_focal_is_fastais(gamma):
    check(
        ecsga.FocalCallback(gamma),
        lambda learn, rows: FocalLossFlat(gamma=gamma)(learn.model(X[rows]), Y[rows]).as_subclass(torch.Tensor),
    )


def test_spectral_decoupling():
    def expected(learn, rows):
        return mean(ce(z, y) + 0.3 * sum(z_k**2 for z_k in z) / C for z, y in zip(learn.model(X[rows]), Y[rows]))

    check(ecsga.SpectralDecouplingCallback(0.3), expected)


def test_rew():
    def weight(i, rows):
        n_flagged = int(FLAGS[rows].sum())
        return 1 if FLAGS[i] else n_flagged / (2.5 * (len(rows) - n_flagged))

    check(ecsga.RewCallback(FLAGS, 2.5), weighted(weight))


@pytest.mark.parametrize("scores", [torch.linspace(0.1, 1, N), torch.full((N,), 0.3)])
def test_erew(scores):
    check(ecsga.ERewCallback(scores), weighted(lambda i, rows: scores[i]))


@pytest.mark.parametrize("probs", [torch.eye(C)[BIAS], X[:, 1:].softmax(1), torch.full((N, C), 1 / C)])
def test_poe(probs):
    def expected(learn, rows):
        products = [learn.model(X[i]).softmax(0) * probs[i].clamp(min=1e-3) for i in rows]
        return mean(-(p[Y[i]] / p.sum()).log() for p, i in zip(products, rows))

    check(ecsga.PoECallback(ecsga.BiasScores(FLAGS, probs=probs), floor=1e-3), expected)


class LoopDifficulty:
    def __init__(self):
        self.tables = [{}, {}]

    def __call__(self, rows, biased, debiased):
        shares = []
        for table, logits in zip(self.tables, (biased, debiased)):
            for i, z in zip(rows, logits):
                loss = ce(z, Y[i]).item()
                table[i] = 0.7 * table[i] + 0.3 * loss if i in table else loss
            shares.append([table[i] / max(v for j, v in table.items() if Y[j] == Y[i]) for i in rows])
        return [b / (b + d + 1e-8) for b, d in zip(*shares)]


def test_lff():
    cb, difficulty, twins = ecsga.LfFCallback(), LoopDifficulty(), []

    def expected(learn, rows):
        biased, debiased = cb.twin.model(X[rows]), learn.model(X[rows])
        twins.append(cb.twin.model[0].weight[0, 0].item())
        return mean(
            w * ce(d, y) + gce(b, y)
            for w, b, d, y in zip(difficulty(rows, biased, debiased), biased, debiased, Y[rows])
        )

    check(cb, expected, others=lambda: cb.twin.model.parameters())
    assert len(set(twins)) == 6


def test_dfa(monkeypatch):
    difficulty, randperm = LoopDifficulty(), torch.randperm
    monkeypatch.setattr(
        torch, "randperm", lambda n, **kw: torch.arange(n).roll(1) if "device" in kw else randperm(n, **kw)
    )

    def expected(learn, rows):
        model, y, n = learn.model, Y[rows], len(rows)
        u, v = model.intrinsic(X[rows]), model.bias(X[rows])

        def heads(i, j):
            return model.head(torch.cat([u[i], v[j].detach()])), model.bias_head(torch.cat([u[i].detach(), v[j]]))

        w = difficulty(rows, [heads(i, i)[1] for i in range(n)], [heads(i, i)[0] for i in range(n)])
        plain, swapped = (
            mean(w[i] * ce(heads(i, i - k)[0], y[i]) + gce(heads(i, i - k)[1], y[i - k]) for i in range(n))
            for k in (0, 1)
        )
        return plain + (0.4 * swapped if learn.train_iter >= 2 else 0)

    check(ecsga.DFACallback(swap_from=0.3, swap_weight=0.4), expected, ecsga.DFAModel(net(4, C), net(4, C)))


def loop_hsic(a, b, sigma):
    n = len(a)
    k, m = (
        [[(i != j) * (-(h[i] - h[j]).square().sum() / (2 * sigma**2)).exp() for j in range(n)] for i in range(n)]
        for h in (a, b)
    )
    pairs = sum(k[i][j] * m[i][j] for i in range(n) for j in range(n))
    rows = sum(sum(k[i]) * sum(m[i]) for i in range(n))
    return (pairs + sum(map(sum, k)) * sum(map(sum, m)) / ((n - 1) * (n - 2)) - 2 / (n - 2) * rows) / (n * (n - 3))


@given(st.integers(0, 1000), st.floats(0.5, 3))
def test_hsic_equals_a_plain_loop(seed, sigma):
    a, b = torch.randn(2, 6, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    assert hsic(a, b, sigma).item() == pytest.approx(loop_hsic(a, b, sigma).item(), abs=1e-9)
    assert hsic(7 * a, b).item() == pytest.approx(hsic(a, b).item(), abs=1e-9)


@pytest.mark.parametrize("h", [torch.rand(1, 2), torch.rand(3, 2), torch.zeros(8, 2)])
def test_hsic_of_a_tiny_or_constant_batch_is_zero(h):
    (value := hsic(h := h.clone().requires_grad_(), h)).backward()
    assert abs(value) < 1e-6 and h.grad.isfinite().all()


def test_rebias():
    mine = copy.deepcopy(biased := net(4, C))
    opt = torch.optim.Adam(mine.parameters(), 0.03)

    def expected(learn, rows):
        h, theirs = learn.model[:2](X[rows]), mine[:2](X[rows])
        opt.zero_grad()
        (mean(map(ce, mine[2](theirs), Y[rows])) - 5 * loop_hsic(theirs, h.detach(), 1.0)).backward()
        opt.step()
        return mean(map(ce, learn.model[2](h), Y[rows])) + 5 * loop_hsic(h, theirs.detach(), 1.0)

    check(ecsga.ReBiasCallback(biased, strength=5, sigma=1.0), expected)
    torch.testing.assert_close(biased[2].weight, mine[2].weight, atol=1e-2, rtol=0)


def loop_contrast(h, y, bias):
    f, total = [row / row.norm() for row in h], 0
    for i in range(len(h)):
        others = sum((f[i] @ f[k] / 0.07).exp() for k in range(len(h)) if k != i)
        terms = [others.log() - f[i] @ f[j] / 0.07 for j in range(len(h)) if y[j] == y[i] and bias[j] != bias[i]]
        total = total + (mean(terms) if terms else 0)
    return total / len(h)


def watch_inputs(model):
    seen = []
    model.register_forward_pre_hook(lambda layer, inputs: seen.append(inputs[0]))
    return seen


def test_biascon():
    seen = watch_inputs(model := net(4, C))

    def expected(learn, rows):
        second = ids(seen[-1])
        assert second[:5] == second[5:]
        return 0.01 * mean(map(ce, model(X[rows]), Y[rows])) + loop_contrast(
            model[:2](X[second]), Y[second], BIAS[second]
        )

    check(ecsga.BiasConCallback(BIAS, size=10), expected, model)


def test_biascon_without_a_positive_pair_is_zero_and_rare_items_are_drawn_more():
    assert bias_contrast(X, Y, Y) == 0 and bias_contrast(X[:1], Y[:1], Y[:1]) == 0
    weights = draw_weights(torch.zeros(100).long(), torch.tensor([0] * 79 + [1] * 20 + [2]), cap=10)
    assert weights[[0, 79, 99]].tolist() == pytest.approx([100 / 79, 100 / 20, 1000 / 79])


def test_debian():
    cb, seen = ecsga.DebiANCallback(), watch_inputs(model := net(4, C))

    def sides(rows, c):
        d = [cb.twin.model(X[i])[c].sigmoid() for i in rows if Y[i] == c]
        p = [model(X[i]).softmax(0)[c].detach() for i in rows if Y[i] == c]
        plus = sum(a * b for a, b in zip(d, p)) / (sum(d) + 1e-6)
        return plus, sum((1 - a) * b for a, b in zip(d, p)) / (sum(1 - a for a in d) + 1e-6), mean(d)

    def expected(learn, rows):
        second, classifier, discoverer = ids(seen[-1]), [], []
        assert second != rows
        for i in rows:
            (plus, minus, _), d = sides(rows, Y[i]), cb.twin.model(X[i])[Y[i]].sigmoid().item()
            classifier.append((2 - d if minus < plus else 1 + d) * ce(model(X[i]), Y[i]))
        for plus, minus, share in (sides(second, c) for c in range(C)):
            discoverer.append(-(1e-6 + (plus - minus).abs()).log() - (1e-6 + 1 - (2 * share - 1).abs()).log())
        return mean(classifier) + mean(discoverer)

    check(cb, expected, model, bs=N)


@pytest.mark.parametrize("balanced", [False, True])
def test_groupdro(balanced):
    groups = list(zip(Y.tolist(), BIAS.tolist()))
    q = dict.fromkeys(groups, 1.0)

    def expected(learn, rows):
        losses = {
            g: mean([ce(learn.model(X[i]), Y[i]) for i in rows if groups[i] == g] or [torch.zeros(())]) for g in q
        }
        for g in q:
            q[g] *= math.exp(0.3 * (losses[g].item() + 2 / math.sqrt(groups.count(g))))
        return sum(q[g] * losses[g] for g in q) / sum(q.values())

    check(ecsga.GroupDROCallback(BIAS, step=0.3, adjustment=2, balanced=balanced), expected, bs=4)


def test_groupdro_moves_half_a_hundredth_for_losses_of_one_and_two():
    model = nn.Linear(2, 2, bias=False)
    model.weight.data = torch.tensor([[0, 0], [math.log(math.e - 1), math.log(math.e**2 - 1)]])
    learner(torch.eye(2), torch.tensor([0, 0]), cb := ecsga.GroupDROCallback([0, 1], balanced=False), model=model).fit(
        1
    )
    assert cb.group_weights.tolist() == pytest.approx([0.4975, 0.5025], abs=1e-5)


def shares_seen(cb, x, y, model, epochs):
    seen = []
    spy = Callback(before_batch=lambda spy: seen.extend(ids(spy.learn.xb[0])))
    learner(x, y, cb, spy, model=model, valid=False).fit(epochs)
    return np.bincount(seen) / len(seen)


def test_groupdro_draws_groups_equally_often():
    assert shares_seen(ecsga.GroupDROCallback(torch.arange(N) == 0), X, 0 * Y, net(), 40)[0] == pytest.approx(
        0.5, abs=0.07
    )


def test_of_four_samples_jtt_repeats_the_wrong_one():
    model, y = nn.Linear(4, 2), torch.tensor([0, 0, 1, 0])
    model.load_state_dict({"weight": torch.zeros(2, 4), "bias": torch.tensor([1.0, 0])})
    errors = ecsga.error_scores(learner(X[:4], y, model=model))
    assert errors.values.tolist() == [0, 0, 1, 0]
    assert shares_seen(ecsga.JTTCallback(errors), X[:4], y, net(), 60) == pytest.approx(
        [1 / 6, 1 / 6, 1 / 2, 1 / 6], abs=0.05
    )
    check(ecsga.JTTCallback(FLAGS), weighted(lambda i, rows: 1))


def test_pgi():
    def expected(learn, rows):
        head, h, penalty = learn.model[2], learn.model[:2](X), 0
        probs = (h @ head.weight.detach().T + head.bias.detach()).softmax(1)
        for c in range(C):
            easy, hard = ([probs[i] for i in rows if Y[i] == c and FLAGS[i] == flag] for flag in (False, True))
            if easy and hard:
                penalty = penalty + sum(q * (q / p).log() for p, q in zip(mean(easy), mean(hard))) / C
        halves = [mean(ce(head(h[i]), Y[i]) for i in rows if FLAGS[i] == flag) for flag in (False, True)]
        return mean(halves) + 50 * min(1, learn.train_iter / 3) * penalty

    check(ecsga.PGICallback(FLAGS, ramp=0.5), expected)


@given(st.integers(0, 1000))
def test_eiils_split_is_the_best_of_all_splits(seed):
    z, scale = 2 * torch.randn(8, C, generator=torch.Generator().manual_seed(seed)), torch.ones(8, requires_grad=True)
    (slopes,) = torch.autograd.grad(sum(map(ce, z * scale[:, None], Y[:8])), scale)
    torch.testing.assert_close(scale_slopes(z, Y[:8]), slopes)
    splits = torch.cat([(slopes > 0)[None].float(), torch.cartesian_prod(*[torch.tensor([0.0, 1])] * 8)])
    spread = (splits @ slopes) ** 2 + ((1 - splits) @ slopes) ** 2
    assert spread[0] >= spread.max() - 1e-3


def test_rnf():
    head, partners = net(4, C), draw_partners(Y, BIAS)
    assert (Y[partners] == Y).all() and (BIAS[partners] != BIAS).all()
    targets, total = X[:, 1:].softmax(1), 0
    for i, j in enumerate(partners):
        q = [head(share * X[i] + (1 - share) * X[j]).softmax(0) for share in (0.5, 0.6, 0.7, 0.8, 0.9)]
        total += (q[0] - targets[i]).square().sum() + 0.2 * sum((other - q[0]).abs().sum() for other in q[1:])
    torch.testing.assert_close(neutral_loss(head, X, X[partners], targets, 0.2), total / (N * C))


def test_dfr_is_a_logistic_regression_in_the_models_own_units():
    from sklearn.linear_model import LogisticRegression

    y = torch.arange(600) % 2
    x = torch.stack([100 + 30 * (y + 0.8 * torch.randn(600)), torch.randn(600)], 1)
    learn = learner(x, y, model=nn.Sequential(nn.Identity(), nn.Linear(2, 2, bias=False)))
    ecsga.refit_head(learn, torch.zeros(600), ecsga.tensor_dls((x, y), (x, y)).valid)
    assert (learn.model(x).argmax(1).numpy() == LogisticRegression().fit(x, y).predict(x)).mean() > 0.96
    groups = torch.tensor([0] * 9 + [1] * 3 + [4] * 5)
    assert groups[balanced_rows(groups)].tolist() == [0] * 3 + [1] * 3 + [4] * 3


def test_george_finds_a_small_cluster_in_each_class():
    y, rare = torch.arange(120) % 2, torch.arange(120) < 12
    x = torch.eye(4)[2 * y + rare] + 0.02 * torch.randn(120, 4)
    clusters = ecsga.george_clusters(learner(x, y, model=nn.Sequential(nn.Identity(), nn.Linear(4, 2))))
    assert all(len(clusters[(y == c) & (rare == r)].unique()) == 1 for c in (0, 1) for r in (0, 1))
    assert clusters[0] != clusters[-2] and clusters[1] != clusters[-1]


@pytest.mark.parametrize("name", [name for name in SCORERS if name != "ecs"])
def test_a_scorer_equals_a_plain_loop(name):
    from fastai.optimizer import SGD

    learn = learner(X, Y, bs=N, opt_func=SGD, wd=0.0)
    scores, model, history = ecsga.ablation_scores(learn, 4, [name], 1.0, early=2)[name], learn.model, []
    for _ in range(4):
        losses = list(map(ce, model(X), Y))
        p = [math.exp(-loss.item()) for loss in losses]
        r = [p[i] / max(p[j] for j in range(N) if Y[j] == Y[i]) for i in range(N)]
        w = [r_i**0.7 if name.startswith("gce") else r_i > 0.5 if name == "confident" else 1 for r_i in r]
        for param, grad in zip(
            model.parameters(), torch.autograd.grad(mean(a * b for a, b in zip(w, losses)), model.parameters())
        ):
            param.data -= grad
        history.append(1 - model(X).softmax(1)[range(N), Y].detach())
    want = history[1] if name == "early-stop" else history[-1] if name in ("vanilla", "gce") else mean(history)
    torch.testing.assert_close(scores.values, want)

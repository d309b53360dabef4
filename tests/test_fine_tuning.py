"""The two callbacks on a pretrained model that is fine-tuned."""

import warnings

import pytest
import torch
from fastai.callback.core import Callback
from fastai.callback.fp16 import MixedPrecision
from fastai.callback.mixup import CutMix, MixUp
from fastai.torch_core import set_seed
from helpers import framed, learner, shortcut_data, tunable, weights_of
from torch import nn

from ecsga_fastai import BiasScores, GradientAlignmentCallback, PeerPickingCallback, debias, tensor_dls


def true_scores(y, flags):
    return BiasScores(flags, predicted=y ^ flags)


def on_exceptions(learn):
    x, y, flags = framed(2000, rho=0.5)
    return (learn.model.eval()(x).argmax(1) == y)[flags].float().mean().item()


def test_two_callbacks_mend_a_fine_tuned_model_and_report_the_price(capsys):
    x, y, flags = framed(2400)
    plain, scoring, mended = (tunable(x, y) for _ in range(3))
    scoring.dls = mended.dls = tensor_dls((x[:2000], y[:2000]), (x[2000:], y[2000:]), bs=32)
    plain.fine_tune(3)
    scoring.fine_tune(1, cbs=(peers := PeerPickingCallback()))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "These scores show no shortcut")
        mended.fine_tune(3, cbs=(align := GradientAlignmentCallback(peers.scores)))
    assert (peers.scores.flags() == flags[:2000]).float().mean() > 0.98
    assert on_exceptions(mended) > on_exceptions(plain) + 0.2
    right, flagged = mended.model.eval()(x[2000:]).argmax(1) == y[2000:], peers.scores.valid.flags()
    expected = {"usual": right[~flagged].float().mean().item(), "exceptions": right[flagged].float().mean().item()}
    assert align.valid_accuracy == pytest.approx(expected)
    assert f"{expected['exceptions']:.0%} on the {int(flagged.sum())} exceptions" in capsys.readouterr().out


def test_scores_that_show_no_shortcut_get_a_warning():
    x, y, _ = framed(2000, rho=0.5)
    tunable(x, y).fine_tune(2, cbs=(peers := PeerPickingCallback()))
    with pytest.warns(UserWarning, match="These scores show no shortcut"):
        tunable(x, y).fit(1, cbs=GradientAlignmentCallback(peers.scores))


@pytest.mark.parametrize("hold", [True, False])
def test_the_body_keeps_its_statistics_and_the_head_does_not(hold):
    x, y, flags = framed(200)
    learn = tunable(x, y)
    body, head = learn.model[0][1], learn.model[1][0]
    learn.fine_tune(1, cbs=GradientAlignmentCallback(true_scores(y, flags), hold_stats=hold))
    assert (body.num_batches_tracked == 0) == hold and head.num_batches_tracked > 0
    learn.fit(1)
    assert body.num_batches_tracked > 0


def test_a_model_from_scratch_renews_its_statistics():
    x, y, flags = shortcut_data()
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, 2))
    learner(x, y, GradientAlignmentCallback(flags), model=model).fit(1)
    assert model[1].num_batches_tracked > 0


def test_strength_trades_usual_items_for_exceptions():
    (x, y, flags), (test_x, test_y, exceptions), right = framed(2000), framed(4000, rho=0.5), []
    for strength in (0, 0.5, 1):
        learn = tunable(x, y)
        learn.fine_tune(2, cbs=GradientAlignmentCallback(true_scores(y, flags), strength=strength))
        right.append((learn.model.eval()(test_x).argmax(1) == test_y).float())
    gains, prices = ([each[rows].mean().item() for each in right] for rows in (exceptions, ~exceptions))
    assert gains == sorted(gains) and prices == sorted(prices, reverse=True)


def test_at_no_strength_the_fit_is_the_plain_one():
    (x, y, flags), weights = shortcut_data(), []
    for cbs in ([], [GradientAlignmentCallback(true_scores(y, flags), strength=0)]):
        set_seed(0)
        (learn := learner(x, y, bs=400)).fit(3, cbs=cbs)
        weights.append(weights_of(learn.model))
    assert torch.allclose(*weights, atol=1e-5)


@pytest.mark.parametrize("strength", [-0.1, 1.1, "full"])
def test_a_strength_out_of_range_is_refused(strength):
    with pytest.raises((ValueError, TypeError), match="strength"):
        GradientAlignmentCallback([0, 1], strength=strength)


@pytest.mark.parametrize("make", [MixUp, CutMix, lambda: MixedPrecision("bf16"), MixedPrecision])
@pytest.mark.filterwarnings("ignore:.*(CUDA|GradScaler)")
def test_what_users_add_to_a_fine_tune_keeps_the_gain(make):
    x, y, flags = framed(2000)
    (plain := tunable(x, y, make())).fine_tune(2)
    tunable(x, y, make()).fine_tune(1, cbs=(peers := PeerPickingCallback()))
    (mended := tunable(x, y, make())).fine_tune(2, cbs=GradientAlignmentCallback(peers.scores))
    assert on_exceptions(mended) > on_exceptions(plain) + 0.15


def test_a_transformer_body_without_batch_norm_is_mended():
    from torchvision.models.vision_transformer import VisionTransformer

    def model():
        "A small ViT, taught both cues on other pictures."
        body = VisionTransformer(16, 4, 1, 2, 16, 32, num_classes=16)
        body.load_state_dict(taught) if taught else nn.init.normal_(body.heads.head.weight, std=0.2)
        return nn.Sequential(body.requires_grad_(not taught), nn.Linear(16, 2 if taught else 4))

    taught, (x, y, flags) = {}, framed(2000, rho=0.5)
    (teacher := learner(x, 2 * y + (y ^ flags), model=model())).fit_one_cycle(6, 1e-2)
    taught, (x, y, _) = teacher.model[0].state_dict(), framed(2000)
    (plain := tunable(x, y, model=model())).fine_tune(2, 1e-2)
    result = debias(mended := tunable(x, y, model=model()), 2, 1e-2, fine_tune=True)
    assert result.verdict == "shortcut" and on_exceptions(mended) > on_exceptions(plain) + 0.15


def test_debias_fine_tunes_once_and_its_callbacks_keep_the_gain_in_a_later_fit():
    (x, y, _), fits = framed(2000), []
    learn = tunable(x, y, Callback(before_fit=lambda cb: hasattr(cb.learn, "gather_preds") or fits.append(cb.n_epoch)))
    body = weights_of(learn.model[0][0])
    result = debias(learn, 3, fine_tune=True)
    assert result.debiased and fits == [1, 3] and not torch.equal(body, weights_of(learn.model[0][0]))
    mended = on_exceptions(learn)
    learn.fit_one_cycle(2, 2e-3, cbs=result.callbacks())
    kept = on_exceptions(learn)
    learn.fit_one_cycle(2, 2e-3)
    assert kept > mended - 0.07 and on_exceptions(learn) < kept - 0.15

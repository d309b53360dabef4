"""Swaps against plain loops, on several kinds of model, and wherever a remedy goes."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torch.nn.functional as F
from fastai.callback.core import Callback
from fastai.callback.mixup import MixUp
from fastai.learner import load_learner
from fastai.vision.all import CrossEntropyLossFlat, ImageDataLoaders, Learner, RandomResizedCrop, aug_transforms
from helpers import learner, patients, tabular, tunable, weights_of
from PIL import Image
from torch import nn

from ecsga_fastai import (
    CPUBFloat16Callback,
    GradientAlignmentCallback,
    SwapCallback,
    audit,
    debias,
    repair,
    show_swaps,
    write_report,
)
from ecsga_fastai.cli.main import main
from ecsga_fastai.views.swaps import Donors, Swapper, restyled, style_of, without_objects

OBJECT = F.pad(torch.ones(18, 18), (7, 7, 7, 7))  # A smaller one would be masked with a halo of its own ground


def scenes(n=400, flipped=False):
    "A green square is bright in class 1, and its ground is red in one class and blue in the other."
    y = torch.arange(n) % 2
    x = 0.5 * F.one_hot(2 * (y ^ flipped), 3)[..., None, None] + 0.05 * torch.rand(n, 3, 32, 32)
    x[:, :, 7:25, 7:25] = 0
    x[:, 1, 7:25, 7:25] = (0.8 + 0.12 * y + 0.02 * torch.randn(n))[:, None, None]
    return x, y


def body_and_head():
    "A frozen body that passes on the mean colour of each part of a picture."
    body = nn.Sequential(nn.Conv2d(3, 3, 2, 2, bias=False), nn.AvgPool2d(2), nn.AvgPool2d(2), nn.Flatten())
    body[0].weight.data = torch.eye(3)[..., None, None].expand(3, 3, 2, 2) / 4
    return nn.Sequential(body.requires_grad_(False), nn.Sequential(nn.BatchNorm1d(48), nn.Linear(48, 2)))


def on_exceptions(learn):
    x, y = scenes(flipped=True)
    return float((learn.model.eval()(x).argmax(1) == y).float().mean())


def new_learner(*cbs):
    return tunable(*scenes(), *cbs, model=body_and_head())


def test_a_style_swap_is_instance_normalisation_with_the_donors_figures():
    x, donor = torch.randn(4, 5, 9, 7), 3 * torch.randn(4, 5, 9, 7) + 2
    wanted = F.instance_norm(x) * donor.std((2, 3), False, True) + donor.mean((2, 3), True)
    assert torch.allclose(restyled(x, style_of(x), style_of(donor)), wanted, atol=1e-3)
    last = restyled(x.permute(0, 2, 3, 1), style_of(x), style_of(donor), -1)
    assert torch.allclose(last.permute(0, 3, 1, 2), wanted, atol=1e-3)


@pytest.mark.parametrize("size", [(32, 32), (30, 45)])
def test_a_donor_loses_its_object(size):
    masks = torch.zeros(6, 1, *size)
    masks[..., 10:20, 13:21] = 1
    empty = without_objects(masks.repeat(1, 3, 1, 1), masks)
    assert empty.shape == (6, 3, *size) and not empty.any()


def test_a_rare_class_gives_as_many_donors_though_most_batches_lack_it():
    donors, lent = Donors(), []
    for n in range(200):
        donors.draw(labels := torch.tensor([0] * 14 + [1, 2 * (n % 20 == 0)]))
        lent.append(donors.lend("label", labels))
    assert torch.allclose(torch.cat(lent).bincount() / 3200, torch.tensor(1 / 3), atol=0.03)


@pytest.mark.parametrize("masks", [None, OBJECT.expand(400, 32, 32), lambda item: OBJECT.numpy() > 0])
def test_swapped_backgrounds_mend_a_shortcut_without_exceptions(masks, capsys):
    (plain := new_learner()).fit_one_cycle(6, 3e-2)
    (learn := new_learner()).logger = print
    learn.fit_one_cycle(12, 3e-2, cbs=(swap := SwapCallback("background", masks=masks)))
    assert on_exceptions(plain) < 0.05 and on_exceptions(learn) > 0.7
    if masks is None:
        probs, y = learn.get_preds()
        assert swap.valid_accuracy["original"] == pytest.approx(float((probs.argmax(1) == y).float().mean()))
        assert "Neither is a true worst group" in capsys.readouterr().out


def test_masks_follow_their_pictures_through_crops_and_warps(tmp_path):
    rng, masks = np.random.default_rng(0), {}
    for i in range(24):
        mask, (top, left) = np.zeros((40, 50), "uint8"), rng.integers(4, 16, 2)
        mask[top : top + 20, left : left + 24] = 255
        (tmp_path / str(i % 2)).mkdir(exist_ok=True)
        Image.fromarray(np.stack([mask, 0 * mask, 255 - mask], 2)).save(file := tmp_path / f"{i % 2}/{i}.png")
        masks[file.name] = mask
    options = {"item_tfms": RandomResizedCrop(32, 0.6), "batch_tfms": aug_transforms(), "num_workers": 0}
    dls, seen = ImageDataLoaders.from_folder(tmp_path, valid_pct=0.25, bs=6, **options), []
    spy = Callback(before_batch=lambda cb: cb.training and seen.append((cb.xb[0].clone(), cb.yb[-1].clone())))
    spy.order = -2
    swap, learn = SwapCallback("background", masks=lambda file: masks[file.name]), Learner(dls, body_and_head())
    learn.fit(1, cbs=[spy, swap])
    x, served = (torch.cat([each.as_subclass(torch.Tensor) for each in part]) for part in zip(*seen))
    assert len(x) == 18 and ((x[:, 0] > x[:, 2]) == (served > 0)).float().mean() > 0.96
    assert len(dls.one_batch()) == 2 and len(swap.show_swaps(learn, 4).axes) == 8


@pytest.mark.parametrize("arch", ["test_resnet", "test_convnext", "test_vit"])
def test_it_runs_with_other_callbacks_and_leaves_no_trace(arch):
    model = timm.create_model(arch, num_classes=2, **({"img_size": 64} if "vit" in arch else {}))
    x, y = scenes(64)
    learn = learner(F.interpolate(x, 64), y, model=model, bs=16, loss=CrossEntropyLossFlat())
    learn.pretrained, outputs = True, []
    others = [MixUp(), CPUBFloat16Callback(force=True), GradientAlignmentCallback(torch.arange(64) < 8, parts=[])]
    learn.add_cb(SwapCallback()).fit(1, cbs=others)
    assert not any(each._forward_hooks for each in model.modules())
    assert torch.allclose(learn.get_preds(act=lambda x: x)[0], model.eval()(learn.dls.valid_ds.tensors[0]), atol=1e-4)
    learn.export(file := Path("model.pkl").absolute())
    assert b"Swap" not in file.read_bytes() and not any(isinstance(cb, SwapCallback) for cb in load_learner(file).cbs)
    batch = [learn.dls.train_ds.tensors[0][:8]]
    for what in (["style"], []):
        outputs.append(model(*Swapper(model, batch, what)(batch, y[:8])))
    assert not torch.allclose(*outputs, atol=1e-5)


def no_maps():
    return nn.Sequential(nn.Flatten(), nn.Linear(3072, 4).requires_grad_(False), nn.Linear(4, 2))


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (lambda: tabular(patients(1200)), {}, "Swaps are for pictures"),
        (lambda: learner(*scenes(), model=no_maps()), {}, "need feature maps"),
        (lambda: learner(*scenes(), model=body_and_head().requires_grad_()), {}, "untrained body"),
        (new_learner, {"what": "colour"}, "'background', 'style' or both"),
        (new_learner, {"masks": torch.ones(7, 32, 32)}, "7 masks for 400"),
        (new_learner, {"masks": [OBJECT] * 399 + [OBJECT[1:]]}, r"item 399 .* \(31, 32\)"),
        (new_learner, {"what": "style", "masks": []}, "for swapping backgrounds"),
    ],
)
def test_bad_input_is_refused_before_the_first_step(make, options, cause):
    before = weights_of((learn := make()).model)
    with pytest.raises(ValueError, match=cause):
        learn.fit(1, cbs=SwapCallback(**options))
    assert torch.equal(before, weights_of(learn.model)) and len(learn.dls.one_batch()) in (2, 3)


def test_the_audit_offers_swaps_and_only_the_users_word_applies_them(opened):
    learn = new_learner()
    result = audit(learn, 6, 3e-2, against="background")
    assert "remedy='swap'" in repr(result) and "assumes that the class lies in neither" in " ".join(
        repr(result).split()
    )
    assert "What swapped backgrounds look like" in opened(write_report(learn.dls, result, "report.html"))
    assert not debias(learn, 6, 3e-2).debiased and len(show_swaps(learn, n=5).axes) == 15
    swapped = debias(mended := new_learner(), 12, 3e-2, remedy="swap")
    assert swapped.debiased and "swapped" in swapped.action and on_exceptions(mended) > on_exceptions(learn) + 0.1
    with pytest.raises(ValueError, match="Swaps are for pictures"):
        debias(tabular(patients(1200)), 1, remedy="swap")


def test_repair_fits_a_last_layer_to_swapped_copies():
    (learn := new_learner()).fit_one_cycle(6, 3e-2)
    before, result = on_exceptions(learn), repair(learn, remedy="swap")
    probs, y = learn.get_preds()
    assert result.accuracy.at["all items", "debiased"] == pytest.approx(float((probs.argmax(1) == y).float().mean()))
    assert result.debiased and on_exceptions(learn) > before + 0.1
    result.undo()
    assert on_exceptions(learn) == before


def test_the_command_that_an_audit_offers_trains_with_swaps(capsys):
    for i, (x, y) in enumerate(zip(*scenes(120))):
        Path(f"photos/{y}").mkdir(parents=True, exist_ok=True)
        Image.fromarray((255 * x.clamp(0, 1)).byte().permute(1, 2, 0).numpy()).save(f"photos/{y}/{i}.png")
    assert main(["audit", "photos", "--size", "64", "--against", "background", "--out", "out", "--json"]) == 0
    command = json.loads(capsys.readouterr().out)["list"][0]["no"]["command"]
    assert "--remedy swap" in command and 'id="swaps"' in Path("out/report.html").read_text(encoding="utf-8")
    assert main([*shlex.split(command)[1:], "--json"]) == 0
    assert "styles swapped" in json.loads(capsys.readouterr().out)["action"]

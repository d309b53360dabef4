"""Views of pictures, texts and tables, and what `against=` and `view=` take."""

import numpy as np
import pandas as pd
import pytest
import timm
import torch
import torchvision
import transformers
from fastai.learner import Learner
from fastai.tabular.all import (
    Categorify,
    CategoryBlock,
    FillMissing,
    Normalize,
    RandomSplitter,
    TabularPandas,
    tabular_learner,
)
from helpers import framed, image_dls, learner, net, pretrained, quiet, shortcut_data, weights_of, write_images
from torch import nn

from ecsga_fastai import GradientAlignmentCallback, audit, average_precision, bias_scores, debias, pseudo_group_metrics
from ecsga_fastai.views.layers import Layers, as_maps
from ecsga_fastai.views.pictures import _noise_by_light, _spectrum, border_mean, texture
from ecsga_fastai.views.scenes import Scenes

_SMALL = {"hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 16, "image_size": 64, "patch_size": 16}
MODELS = {
    "torchvision resnet": (torchvision.models.resnet18, [32, 16, 8, 4, 2]),
    "torchvision vit": (lambda: torchvision.models.VisionTransformer(64, 16, 12, 2, 16, 16), [4] * 5),
    "timm convnext": (lambda: timm.create_model("convnext_atto"), [16, 8, 4, 2]),
    "timm swin": (lambda: timm.create_model("swin_tiny_patch4_window7_224", img_size=64, embed_dim=24), [16, 8, 4, 2]),
    "timm vit": (lambda: timm.create_model("vit_tiny_patch16_224", img_size=64, depth=6, reg_tokens=4), [4] * 4),
    "hub dinov2": (lambda: transformers.Dinov2ForImageClassification(transformers.Dinov2Config(**_SMALL)), [4] * 5),
    "hub resnet": (
        lambda: transformers.ResNetForImageClassification(transformers.ResNetConfig(depths=[1] * 4)),
        [32, 16, 8, 4, 2],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_stages_and_head_are_found_in_any_library(name):
    (make, sides), pixels = MODELS[name], torch.rand(2, 3, 64, 64)
    layers = Layers.of(model := make().eval(), [pixels], pixels)
    with layers.watched() as seen:
        model(pixels)
    assert [tuple(as_maps(seen[stage], pixels).shape[2:]) for stage in layers.stages] == [
        (side, side) for side in sides
    ]
    assert seen[layers.head[0]].features.ndim == 2
    assert not any(m._forward_hooks or m._forward_pre_hooks for m in model.modules())


@pytest.mark.parametrize("shape", [(8, 8), (5, 12), (2, 2)])
def test_the_border_equals_a_loop(shape):
    maps, (down, across) = torch.rand(1, 1, *shape), (max(1, round(side / 4)) for side in shape)
    edge = [
        v
        for (i, j), v in np.ndenumerate(maps[0, 0])
        if min(i, shape[0] - 1 - i) < down or min(j, shape[1] - 1 - j) < across
    ]
    assert border_mean(maps).item() == pytest.approx(np.mean(edge), abs=1e-5)


@pytest.mark.parametrize(("down", "across", "band"), [(2, 2, 0), (2, 14, 3), (10, 6, 9), (-10, 6, 9), (14, 2, 12)])
def test_a_wave_shows_in_its_band_of_the_spectrum(down, across, band):
    turns = (down * torch.arange(32)[:, None] + across * torch.arange(32)) / 32
    assert _spectrum((2 * torch.pi * turns).sin().expand(1, 3, 32, 32)).argmax() == band


@pytest.mark.parametrize(("dark", "bright"), [(1, 1), (1, 3), (3, 1)])
def test_noise_is_compared_between_dark_and_bright(dark, bright):
    light = (torch.arange(48) >= 24).expand(20, 3, 48, 48)
    x = 20 * light + torch.randn(light.shape) * torch.where(light, bright, dark)
    assert _noise_by_light(x).sum(1).mean() == pytest.approx(np.log(bright / dark), abs=0.1)


@pytest.mark.parametrize("shape", [(1, 8, 8), (2, 9, 51), (3, 64, 11), (4, 49, 49)])
@pytest.mark.parametrize("make", [torch.zeros, torch.ones, lambda size: torch.randint(256, size, dtype=torch.uint8)])
def test_texture_is_finite_and_owes_nothing_to_the_batch(shape, make):
    x = torch.cat([make((1, *shape)), make((2, *shape)) // 2])
    rows = texture(x, [x])
    assert rows.isfinite().all() and torch.allclose(rows[:1], texture(x[:1], [x[:1]]), atol=1e-3)


def worst_group(learn):
    x, y, flags = framed(rho=0.5)
    right = learn.model.eval()(x).argmax(1) == y
    return min(right[(y == c) & (flags == f)].float().mean() for c in range(2) for f in (False, True))


@pytest.mark.parametrize("share", [0.5, 0.15])
def test_a_pretrained_model_is_freed_of_a_frame(share):
    x, y, flags = framed(2000, share)
    (plain := learner(x, y, model=pretrained())).fit_one_cycle(4)
    body = weights_of((learn := learner(x, y, model=pretrained())).model[0][::2])  # The frozen layers
    result = debias(learn, 4)
    assert result.verdict == "shortcut" and result.shortcuts[0].view in ("background", "texture")
    assert set(result.shortcuts[0].exceptions.tolist()) == set(flags.nonzero().flatten().tolist())
    assert worst_group(learn) > worst_group(plain) + 0.15 and torch.equal(weights_of(learn.model[0][::2]), body)
    assert result.shortcuts[0].gain > result.shortcuts[0].price and len(result.scores.valid) == 40


def test_later_fits_with_the_callbacks_keep_most_of_the_correction():
    x, y, _ = framed(3000)

    def tuned(keep):
        learn = learner(x, y, model=pretrained(), splitter=lambda model: [list(part.parameters()) for part in model])
        body, result = weights_of(learn.model[0]), debias(learn, 2, fine_tune=True)
        assert result.debiased and not torch.equal(weights_of(learn.model[0]), body) and "callbacks()" in result.action
        before = worst_group(learn)
        learn.fine_tune(6, cbs=result.callbacks() if keep else None)
        return before, worst_group(learn)

    (before, kept), (_, lost) = tuned(True), tuned(False)
    assert kept - lost > (before - lost) / 2 > 0.1


def test_views_serve_the_two_callbacks():
    x, y, flags = framed()
    learn = learner(x, y, model=pretrained())
    for view in ("background", "texture", lambda x: x[:, 0, 0].mean(1)):
        assert average_precision(scores := bias_scores(learn, 1, view=view), flags) > 0.98
    with pytest.warns(UserWarning, match="too few"):
        learn.metrics = pseudo_group_metrics(scores)
    learn.fit(1, cbs=GradientAlignmentCallback(scores, correction=0.3))
    assert torch.equal(learn.dls.pseudo_labels, flags)


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.EmbeddingBag(200, 2)

    def forward(self, tokens):
        return 10 * self.words(tokens)


def test_a_topic_is_found_from_token_numbers_alone():
    y, flags = torch.arange(1500) % 2, torch.rand(1500) < 0.06
    topic, mood = 50 * (y ^ flags)[:, None] + torch.randint(50, (1500, 20)), y[:, None] ^ (torch.rand(1500, 4) < 0.15)
    found = audit(learner(torch.cat([topic, 100 + 50 * mood + torch.randint(50, (1500, 4))], 1), y, model=Bag()), 3)
    assert (found.verdict, found.shortcuts[0].view) == ("shortcut", "topic") and average_precision(
        found.scores, flags
    ) > 0.95


def clinic(n=1200, rho=0.92):
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=n)
    site = y ^ (rng.random(n) > rho)
    columns = {
        "site": np.array(["north", "south"])[site],
        "dose": y + rng.normal(0, 0.6, n),
        "noise": rng.normal(size=n),
    }
    columns |= {
        "age": np.where(rng.random(n) < 0.05, np.nan, 30 + 40 * site + rng.normal(0, 4, n)),
        "y": np.array(["well", "ill"])[y],
    }
    return pd.DataFrame(columns, index=rng.permutation(n) + 5000), torch.tensor(site != y)


def on_table(table):
    steps, splits = [Categorify, FillMissing, Normalize], RandomSplitter(seed=0)(table)
    data = TabularPandas(table, steps, ["site"], ["dose", "noise"], "y", CategoryBlock(), splits)
    return quiet(tabular_learner(data.dataloaders(64), layers=[16])), splits[0]


def test_a_column_is_named_with_its_values():
    table, flags = clinic()
    learn, rows = on_table(table)
    first = audit(learn, 4, 1e-2).shortcuts[0]
    assert first.name == "the column 'site' (ill: south; well: north)" and torch.equal(
        first.scores.flags(), flags[rows]
    )


def test_a_column_without_exceptions_is_a_leak_and_cannot_be_balanced():
    learn, _ = on_table(clinic(400, rho=1)[0])
    result = debias(learn, 3, 1e-2, against=(found := audit(learn, 3, 1e-2)).shortcuts[0], remedy="balance")
    assert found.verdict == "shortcut" and "'site'" in found.summary and found.shortcuts[0].kind == "gives away"
    assert found.shortcuts[0].gain is None and not result.debiased and "no exceptions" in result.action


@pytest.mark.parametrize(
    "spell",
    [
        lambda table, rows: "site",
        lambda table, rows: table["site"],
        lambda table, rows: table["site"].sample(frac=1),
        lambda table, rows: table["site"].to_dict(),
        lambda table, rows: table["site"].iloc[rows].tolist(),
        lambda table, rows: torch.tensor((table["site"] == "north").to_numpy()[rows]),
        lambda table, rows: ["site", "age"],
        lambda table, rows: table[["site", "age"]],
        lambda table, rows: "age",
    ],
)
def test_values_follow_their_items_however_they_are_given(spell):
    table, flags = clinic(500)
    learn, rows = on_table(table)
    agree = audit(learn, 1, against=spell(table, rows)).scores.values.ge(0.8) == flags[rows]
    assert agree.float().mean() > (
        0.88 if str(spell(table, rows)) == "age" else 0.99
    )  # One bin of ages holds both sites


def test_values_follow_files_by_their_names(tmp_path):
    dls = image_dls(write_images(tmp_path / "pics"))
    learn = quiet(Learner(dls, nn.Sequential(nn.Flatten(), net(768, 3))))
    camera = {f"class {i % 3}/{i}.png": (i + (i < 6)) % 3 for i in range(53)}
    found = audit(learn, 1, against=camera).scores.to_df()
    assert sorted(found["item"][found["score"] >= 0.8]) == sorted(set(list(camera)[:6]) & set(found["item"]))


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("no entry for", lambda table: {"against": table["site"].reset_index(drop=True)}),
        ("300 values for 240", lambda table: {"against": table["site"].to_numpy()}),
        ("index of `against` repeats", lambda table: {"against": pd.concat([table["site"]] * 2)}),
        ("no view or column 'background'.*'own'.*'site'", lambda table: {"against": "background"}),
        ("like an id", lambda table: {"against": "n" + table["dose"].astype(str)}),
        ("one value an item", lambda table: {"against": 3}),
        ("finite numbers", lambda table: {"against": lambda kinds, numbers: numbers.sum()}),
        ("no column 'patient'", lambda table: {"groups": "patient"}),
        ("only 2 groups", lambda table: {"groups": "site"}),
        ("cache_features", lambda table: {"cache_features": "ram"}),
        ("one number", lambda table: {"fine_tune": True, "lr": slice(1e-3)}),
    ],
)
def test_a_mismatch_is_refused_before_any_training(cause, options):
    table = clinic(300)[0]
    before = weights_of((learn := on_table(table)[0]).model)
    with pytest.raises((ValueError, TypeError), match=cause):
        debias(learn, 1, **options(table))
    assert torch.equal(weights_of(learn.model), before)


def test_a_confirmed_finding_follows_the_items():
    x, y, flags = framed()
    order, finding = torch.randperm(len(y)), audit(learner(x, y, model=pretrained()), 4).shortcuts[0]
    result = debias(learn := learner(x[order], y[order], model=pretrained()), 4, against=finding)
    assert result.debiased and torch.equal(result.scores.flags(), flags[order]) and worst_group(learn) > 0.6
    with pytest.raises(ValueError, match="other items"):
        debias(learner(*framed()[:2], model=pretrained()), 1, against=finding)


def test_a_finding_serves_another_model_too():
    x, y, _ = shortcut_data(800)
    finding = audit(learner(x, y), 4, 1e-2).shortcuts[0]
    assert debias(learner(x, y, model=nn.Linear(4, 2)), 4, 1e-2, against=finding).debiased


def test_a_background_is_named_by_what_the_classifier_sees_clearly():
    labels = np.arange(400) % 2
    guesses, weight = labels ^ (np.arange(400) < 40), np.zeros((1000, 3))
    weight[[975, 978, 128, 600, 979], [0, 0, 1, 1, 2]] = 6, 5, 5, 5, 7  # Two landscapes, two things, one catch-all
    scenes = Scenes(weight, np.zeros(1000), [f"class {i}" for i in range(1000)])
    borders, photos = np.c_[guesses, guesses, 1 - guesses], np.ones(400, bool)
    assert scenes.clues(borders, guesses, labels, photos) == {1: ["class 975", "class 978"]}
    assert not scenes.clues(borders, guesses, labels, ~photos)

"""Pictures without a column: properties, files, marks, factors and concepts."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
import torch
from helpers import framed, learner, pretrained, splits_of
from PIL import Image
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_digits
from torch import nn

from ecsga_fastai import audit, audit_predictions
from ecsga_fastai.auto import pictures
from ecsga_fastai.cues.marks import mark_cue
from ecsga_fastai.cues.pictures import PROPERTIES
from ecsga_fastai.data.planted import part_mnist
from ecsga_fastai.readers.facts import file_facts
from ecsga_fastai.views import concepts
from ecsga_fastai.views.properties import measured


def scenery(n, side=48):
    "Smooth, coloured and a little grainy, as photographs are."
    rng = np.random.default_rng(0)
    smooth = gaussian_filter(rng.normal(size=(n, 3, side, side)), (0, 0.7, 3, 3))
    return torch.tensor(0.5 + 1.5 * smooth + 0.01 * rng.normal(size=smooth.shape)).float()


FRAME = torch.zeros(48, 48).index_fill(0, torch.arange(4, 44), 1) * torch.zeros(48).index_fill(
    0, torch.arange(4, 44), 1
)
MORE = {
    "brightness": lambda x: x + 0.1,
    "contrast": lambda x: 2 * x - 0.5,
    "saturation": lambda x: 2 * x - x.mean(1, keepdim=True),
    "redness": lambda x: x + torch.tensor([0.1, 0, 0])[:, None, None],
    "blueness": lambda x: x + torch.tensor([0, 0, 0.1])[:, None, None],
    "sharpness": lambda x: 3 * x - 2 * nn.AvgPool2d(3, 1, 1, count_include_pad=False)(x),
    "noise": lambda x: x + 0.03 * torch.randn(x.shape),
    "corners": lambda x: x * torch.hann_window(48)[:, None] * torch.hann_window(48),
    "border": lambda x: x * FRAME,
}


@pytest.mark.parametrize("name", MORE)
def test_each_property_rises_with_its_change(name):
    x, at = scenery(10), list(PROPERTIES).index(name)
    assert (measured(MORE[name](x))["properties"][:, at] > measured(x)["properties"][:, at]).all()


def test_grey_is_grey_in_any_normalisation():
    x, at = scenery(4), list(PROPERTIES).index("colour")
    x[:2] = x[:2].mean(1, keepdim=True)
    x = (x - torch.tensor([0.485, 0.456, 0.406])[:, None, None]) / torch.tensor([0.229, 0.224, 0.225])[:, None, None]
    assert measured(x)["properties"][:, at].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("shape", [(1, 8, 8), (2, 9, 251), (3, 301, 11), (4, 161, 161)])
def test_measurements_are_finite_for_any_shape(shape):
    found = measured(torch.stack([torch.zeros(shape), torch.rand(shape)]))
    assert found["properties"].isfinite().all() and not found["detail"][0].any()


def test_the_facts_of_files():
    (tags := Image.Exif()).update({271: "Acme", 272: "Z 1\0"})
    Image.new("RGB", (40, 20)).save("a.jpg", quality=70, exif=tags)
    Image.new("RGB", (30, 60)).save("b.png")
    scan = pydicom.Dataset()
    scan.Rows, scan.Columns, scan.Manufacturer, scan.StationName = 8, 16, "Rays", "Ward 2"
    scan.save_as("c.dcm", implicit_vr=True)
    Path("d.jpg").write_text("no picture")
    facts = file_facts(["a.jpg", "b.png", "c.dcm", "d.jpg", "missing.jpg"]).astype(object).fillna("")
    assert facts.to_numpy().tolist() == [
        [20, 2, "JPEG", 70, "Acme Z 1"],
        [30, 0.5, "PNG", "", ""],
        [8, 2, "DICOM", "", "Rays Ward 2"],
        *[[""] * 5] * 2,
    ]


@pytest.mark.parametrize(("change", "key"), [({"quality": 40}, "file:compression"), ({"size": 24}, "file:size")])
def test_a_fact_of_half_of_one_class_is_found(change, key):
    y = np.arange(160) % 2
    for i, x in enumerate(scenery(160, 32)):
        how = {"quality": 90, "size": 32} | (change if i % 4 == 1 else {})
        picture = Image.fromarray((255 * x.clamp(0, 1)).byte().permute(1, 2, 0).numpy()).resize((how["size"],) * 2)
        picture.save(f"{i}.jpg", quality=how["quality"])
    probs = np.where((np.arange(160) % 4 == 1) ^ (np.arange(160) % 7 == 0), 0.8, 0.2)  # The model goes by it
    first = audit_predictions(y, probs, pictures=[f"{i}.jpg" for i in range(160)]).shortcuts[0]
    assert (first.view, first.verdict) == (key, "shortcut")


def test_a_faint_stamp_whose_place_follows_the_class_is_found_in_plain_tensors():
    x, y, flags = scenery(1200, 24), torch.arange(1200) % 3, torch.rand(1200) < 0.07
    place = (y + flags) % 3
    x += 0.15 * torch.eye(3)[y][..., None, None] * torch.rand(1200, 1, 1, 1)
    for n, (top, left) in enumerate([(1, 1), (1, 20), (20, 1)]):
        x[place == n, :, top : top + 3, left : left + 3] += 0.08
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Flatten(), nn.Linear(8 * 22 * 22, 3))
    [mark] = [each for each in audit(learner(x, y, model=model), 3).cues if each.view == "mark"]
    assert mark.clues == {"0": ["top left"], "1": ["top right"], "2": ["bottom left"]}
    assert (mark.scores.predicted == place).float().mean() > 0.95


def test_neither_scenery_nor_aligned_digits_have_a_mark():
    digits = load_digits()
    large = nn.Upsample(scale_factor=3, mode="bilinear")(torch.tensor(digits.images[:, None]).float())
    for x, y in ((scenery(600), np.arange(600) % 2), (nn.ZeroPad2d(2)(large), digits.target)):
        assert mark_cue(measured(x)["detail"].numpy(), splits_of(y)) is None


def test_mnist_has_no_mark_until_one_is_put_there(data_dir):
    train = part_mnist(data_dir / "mnist", 0.1, 2000).train
    x, y = train.x / train.x.max(), train.y.numpy()
    assert mark_cue(measured(x)["detail"].numpy(), splits_of(y)) is None
    x[y == 3, :, :2, :2] += 0.1
    assert mark_cue(measured(x)["detail"].numpy(), splits_of(y)).clues() == {3: ["top left"]}


def test_a_partial_tint_is_named_and_its_key_serves_a_later_search():
    x, y, flags = framed(2000, rho=0.72)
    first = audit(learner(x, y, model=pretrained()), 4).shortcuts[0]
    assert "the redness" in (first.title, *first.also)
    named = audit(learner(x, y, model=pretrained()), 4, against="property:redness").shortcuts[0]
    assert named.verdict == "shortcut" and (named.scores.flags() == flags).float().mean() > 0.95
    with pytest.raises(ValueError, match="'factor:texture:9'.*'property:redness'"):
        audit(learner(x, y, model=pretrained()), 4, against="factor:texture:9")


class Seer:
    "Sees a red frame where there is one, and of all else the faintest trace."

    def __init__(self, *args):
        pass

    def logits(self, shown, phrases):
        red = np.array([np.asarray(each, float)[0].mean(0) @ [1, 0, -1] for each in shown])
        logits = np.random.default_rng(0).normal(-13, 1, (len(shown), len(phrases)))
        return logits + 9 * np.outer(red > np.median(red), ["red frame" in phrase for phrase in phrases])


def test_a_concept_names_only_what_is_seen(monkeypatch):
    monkeypatch.setattr(pictures, "Describer", Seer)
    x, y, flags = framed(1500, rho=0.75)
    found = audit(learner(x, y, model=pretrained()), 4, concepts=[True, "a red frame"])
    titles = [title for each in found.cues for title in (each.title, *each.also)]
    assert [title for title in titles if title.endswith("in the picture")] == ['"a red frame" in the picture']
    named = audit(learner(x, y, model=pretrained()), 4, concepts="a red frame", against="concept:a red frame")
    assert (named.shortcuts[0].scores.flags() == flags).float().mean() > 0.9


@pytest.mark.parametrize(
    ("cause", "options"),
    [("takes True", {"concepts": 3}), ("Ask for it with `concepts`", {"against": "concept:place"})],
)
def test_concepts_are_never_sought_unasked(cause, options, monkeypatch):
    monkeypatch.setattr(pictures, "Describer", None)
    with pytest.raises(ValueError, match=cause):
        audit(learner(*framed(64)[:2], model=pretrained()), 1, **options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(concepts, "find_spec", lambda name: name != "sentencepiece")
    with pytest.raises(ValueError, match="pip install sentencepiece"):
        audit(learner(*framed(64)[:2], model=pretrained()), 1, concepts=True)


@pytest.mark.slow
def test_the_logits_are_those_of_the_models_own_processor(monkeypatch):
    from transformers import AutoProcessor, SiglipModel

    monkeypatch.setattr(concepts, "SIDE", 224)
    shown, phrases = [Image.new("RGB", (99, 99), name) for name in ("red", "blue")], ["a red square.", "a forest."]
    inputs = AutoProcessor.from_pretrained(concepts.MODEL)(
        images=shown, text=phrases, padding="max_length", return_tensors="pt"
    )
    expected = SiglipModel.from_pretrained(concepts.MODEL)(**inputs).logits_per_image.detach()
    assert np.allclose(concepts.Describer(torch.device("cpu")).logits(shown, phrases), expected, atol=0.01)

"""Each remedy, and the choice among them."""

from functools import partial

import numpy as np
import pytest
import torch
from fastai.callback.core import Callback
from fastai.learner import Learner
from fastai.optimizer import SGD
from fastai.tabular.all import Categorify, CategoryBlock, FillMissing, Normalize, TabularPandas, tabular_learner
from helpers import framed, learner, pretrained, quiet, reviews, run_python, setup_of, shortcut_data, ward_table
from torch import nn

from ecsga_fastai import BiasScores, GradientAlignmentCallback, audit, debias
from ecsga_fastai.auto.training import Recipe
from ecsga_fastai.core.words import Masked
from ecsga_fastai.defaults.learners import Choices
from ecsga_fastai.defaults.mending import mended, predicted, question_of, searched
from ecsga_fastai.networks.masks import Evened
from ecsga_fastai.views.properties import measured


def leaky():
    table = ward_table()
    table["ward"] = table["y"] + " ward"
    steps, splits = [Categorify, FillMissing, Normalize], (list(range(900)), list(range(900, len(table))))
    data = TabularPandas(table, steps, ["ward"], ["fever", "pulse"], "y", CategoryBlock(), splits)
    return quiet(tabular_learner(data.dataloaders(64), layers=[16])), table


def test_a_leak_is_hidden_from_the_model_and_its_export_and_the_loaders_stay():
    learn, table = leaky()
    before = learn.dls.train_ds.items.copy()
    result = debias(learn, 4, 1e-2)
    assert result.debiased and result.removal.columns == ("ward",) and learn.dls.train_ds.items.equals(before)
    probs = [predicted(learn, rows) for rows in (table, table.assign(ward="well ward"))]
    assert probs[0].equals(probs[1]) and (probs[0].idxmax(axis=1) == table["y"]).mean() > 0.72
    learn.export("model.pkl")
    code = "import sys; sys.modules['ecsga_fastai'] = None\nimport torch; from fastai.learner import load_learner\n"
    code += "model = load_learner('model.pkl').model.eval()\n"
    code += "print(len({str(model(torch.tensor([[n]]), torch.ones(1, 2))) for n in range(3)}))"
    assert run_python("-c", code).strip() == "1"


def test_either_remedy_can_be_asked_for():
    assert not debias(leaky()[0], 1, against="ward", remedy="balance").removal
    result = debias(leaky()[0], 1, against="fever", remedy="remove")
    assert result.removal.columns == ("fever",) and "Audit it again" in result.action
    with pytest.raises(ValueError, match="no way to take"):
        debias(learner(*shortcut_data()[:2]), 1, against=np.arange(400) % 2, remedy="remove")


def test_a_default_model_needs_no_dropped_column():
    table = ward_table()
    setup = setup_of(table.assign(ward=table["y"] + " ward"))
    result, setup = mended(setup, Choices(), 4, question_of(setup))
    assert "without the column 'ward'" in result.action
    assert (predicted(setup.whole(), table[["fever", "pulse"]]).idxmax(axis=1) == table["y"]).mean() > 0.72


def test_naming_one_leak_removes_its_family():
    table = ward_table(400)
    setup = setup_of(table.assign(ward=table["y"] + " ward", bed=table["y"] + " bed"), against=("ward",))
    assert set(searched(setup, 2, question_of(setup)).lead.removal.columns) == {"ward", "bed"}


def test_a_masked_property_is_gone_for_cached_features_and_for_the_next_search():
    y = torch.arange(400) % 2
    learn = learner(0.3 * torch.randn(400, 3, 16, 16) + y[:, None, None, None], y, model=pretrained())
    debias(learn, 1, 1e-12, against="property:brightness", remedy="remove")
    found = audit(learn, 2)
    assert found.findings.lead.model.value < 0.2 and not found.shortcuts


def test_a_masked_tag_changes_no_answer_of_the_whole_model():
    table = reviews()
    tagged = table.assign(text=("OSLO (Agency) - " + table["text"]).where(table["y"] == "good", table["text"]))
    setup = setup_of(tagged, text=("text",), against=("opening:agency",))
    whole = mended(setup, Choices(), 4, question_of(setup))[1].whole()
    probs = [predicted(whole, [start + text for text in table["text"][:50]]) for start in ("", "NEW YORK (AGENCY) – ")]
    assert probs[0].equals(probs[1]) and (probs[0].idxmax(axis=1) == table["y"][:50]).mean() > 0.7


def test_a_word_is_hidden_from_a_fastai_text_model():
    from fastai.text.all import BaseTokenizer, ColReader, DataBlock, TextBlock

    class Bag(nn.Module):
        def __init__(self, n):
            super().__init__()
            self.words, self.seen = nn.EmbeddingBag(n, 2), set()

        def forward(self, tokens):
            self.seen = set(tokens.flatten().tolist())
            return self.words(tokens.as_subclass(torch.Tensor))

    table = reviews(200)
    table["text"] += np.where(table["y"] == "good", " zorp", "")
    text = TextBlock.from_df("text", tok=BaseTokenizer(), rules=[], min_freq=1, n_workers=0)
    dls = DataBlock((text, CategoryBlock), get_x=ColReader("text"), get_y=ColReader("y")).dataloaders(
        table, num_workers=0
    )
    result = debias(learn := quiet(Learner(dls, Bag(len(dls.vocab[0])))), 1, against="words:zorp")
    batch, zorp = dls.one_batch()[0], dls.vocab[0].index("zorp")
    learn.model(batch)
    assert result.removal.words == ("zorp",) and zorp in batch and zorp not in learn.model.seen


@pytest.mark.parametrize(
    ("text", "left"),
    [
        ("Rain fell. Photo via Agency Images", "Rain fell. Photo"),
        ("Via " + "a road " * 9 + "home", " " + "a road " * 9 + "home"),
        ("", ""),
    ],
)
def test_an_ending_takes_what_follows_it_and_only_at_the_end(text, left):
    assert Masked(str, ("via",), ending=("via",))(text) == left


@pytest.mark.parametrize(("name", "at"), [("brightness", 0), ("contrast", 1), ("saturation", 2), ("redness", 3)])
def test_an_evened_property_is_the_same_in_all_pictures(name, at):
    x = torch.rand(6, 1, 16, 16) * torch.rand(6, 1, 1, 1) + 0.05 * torch.rand(6, 3, 1, 1) + torch.rand(6, 1, 1, 1)
    before, after = (measured(each)["properties"][:, at].std() for each in (x, Evened([name], [], 0.5, 0.2)(x)))
    assert after < before / 10


def test_two_shortcuts_are_balanced_at_once_on_a_pretrained_model():
    def two(rho):
        x, y, frame = framed(3000, rho=rho)
        device = y ^ (torch.rand(3000) > rho)
        x[:, 2] += device[:, None, None]
        return x, y, {"frame": (y ^ frame).numpy(), "device": device.numpy()}

    (x, y, known), (test_x, test_y, cues), worst = two(0.85), two(0.5), []
    both = torch.tensor((cues["frame"] != test_y.numpy()) & (cues["device"] != test_y.numpy()))
    for options in ({"against": "frame"}, {}):
        result = debias(learn := learner(x, y, model=pretrained()), 3, metadata=known, **options)
        worst.append((learn.model.eval()(test_x[both]).argmax(1) == test_y[both]).float().mean())
        assert ("goes more by the column 'device'" in result.action) == bool(options)
    assert set(result.against.view.split("+")) == {"frame", "device"} and worst[1] > worst[0] + 0.15


def test_unequal_classes_are_said_to_be_all_that_is_wrong_and_can_be_balanced():
    y = (torch.arange(2000) % 10 == 0).long()
    x, recall = 0.5 * y[:, None] + torch.randn(2000, 6), []
    for use in ("auto", "balanced"):
        result = debias(learn := learner(x, y, bs=64), 5, 1e-2, use=use)
        recall.append(learn.model(x[y == 1]).argmax(1).float().mean())
    assert result.verdict == "none" and "classes are unequal" in result.summary
    assert not result.debiased and recall[1] > recall[0] + 0.3


def test_a_corrected_model_hardly_reacts_to_the_shortcut():
    x, y, flags = shortcut_data(2000, rho=0.95)
    Recipe(BiasScores(flags, predicted=x[:, 2:].argmax(1))).train(learn := learner(x, y), 8, 3e-2)
    change = learn.model(torch.tensor([[0.5, 0.5, 4, 0], [0.5, 0.5, 0, 4]])).softmax(1)[:, 1].diff()
    assert abs(change) < 0.35  # Plain training has 0.9


@pytest.mark.parametrize("delicate", [True, False])
def test_pretrained_layers_keep_the_users_optimiser_and_rate_and_any_change_is_told(delicate):
    (x, y, flags), seen = shortcut_data(), []
    watch = Callback(after_step=lambda cb: seen.append(dict(cb.opt.hypers[0])))
    learn = learner(x, y, watch, opt_func=partial(SGD, mom=0.9))
    learn.pretrained = delicate
    told = Recipe(BiasScores(flags, predicted=y ^ flags)).train(learn, 4, 1e-4)
    assert max(each["lr"] for each in seen) == pytest.approx(1e-4 if delicate else 3e-3, rel=0.01)
    assert ("eps" in seen[0], "Adam" in told, "0.003" in told) == (not delicate,) * 3


def test_a_findings_scores_serve_gradient_alignment_and_the_price_is_given():
    (x, y, _), (test_x, test_y, flags), right = framed(2000), framed(rho=0.5), []
    found = audit(learner(x, y, model=pretrained()), 4)
    for cbs in ([], [GradientAlignmentCallback(found.scores)]):
        (learn := learner(x, y, model=pretrained())).fit_one_cycle(4, cbs=cbs)
        right.append((learn.model.eval()(test_x).argmax(1) == test_y)[flags].float().mean())
    price = found.accuracy
    assert right[1] > right[0] + 0.15 and list(price) == ["plain", "balanced", "debiased"]
    assert price.at["all items", "plain"] == pytest.approx((found.findings.plain.top == y).float().mean().item())

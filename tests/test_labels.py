"""Odd classes, copies and codes among the items, and pretrained models of any make."""

import huggingface_hub
import numpy as np
import pandas as pd
import pytest
import timm
import torch
import torchvision
from fastai.learner import Learner
from timm.layers import GroupNorm1, LayerNorm2d, RmsNorm
from torch import nn
from transformers.models.llama.modeling_llama import LlamaRMSNorm
from transformers.models.t5.modeling_t5 import T5LayerNorm

from ecsga_fastai import audit, tensor_dls
from ecsga_fastai.core.evidence import Role
from ecsga_fastai.core.splits import Splits, row_groups
from ecsga_fastai.cues.columns import column_cue
from ecsga_fastai.defaults.learners import Choices, make_setup
from ecsga_fastai.networks.copies import is_pretrained
from ecsga_fastai.networks.heads import is_norm
from ecsga_fastai.readers.userdata import Columns, read_user_data
from ecsga_fastai.views.scenes import scenes_of


@pytest.fixture
def audited(tmp_path):
    def run(table):
        table.to_csv(path := tmp_path / "t.csv", index=False)
        return audit(make_setup(read_user_data(path, Columns(label="y")), Choices()).fast, 10)

    return run


def people(n, rng, strength=1.0):
    y = rng.integers(2, size=n)
    columns = {name: rng.normal(size=n) + strength * y for name in "abcde"}
    return pd.DataFrame(columns | {"y": np.array(["keep", "leave"])[y]}).round(3)


@pytest.mark.parametrize("n_odd", [1, 3])
def test_a_tiny_class_hides_nothing(n_odd, audited):
    table = people(1000, rng := np.random.default_rng(0))
    table["site"] = np.where((table["y"] == "keep") == (rng.random(1000) < 0.95), "north", "south")
    before = audited(table)
    table.loc[: n_odd - 1, "y"] = "relocated"
    after = audited(table)
    assert "site" in before.shortcuts[0].name and after.shortcuts[0].name == before.shortcuts[0].name
    assert after.verdict == before.verdict and "'relocated'" in " ".join(after.findings.notes)


@pytest.mark.parametrize("n_categories", [0, 6])
def test_near_copies_among_rows_share_a_group(n_categories):
    rng, source = np.random.default_rng(0), np.repeat(np.arange(200), 3)
    measured = rng.normal(size=(200, 6))[source] + 0.01 * rng.normal(size=(600, 6))
    groups = row_groups(np.hstack([measured, rng.integers(2, size=(600, n_categories))]).astype("float32"))
    assert (pd.Series(groups).groupby(source).nunique() == 1).all() and len(set(groups)) > 150


def test_near_copies_make_no_verdict(audited):
    table = people(200, rng := np.random.default_rng(0), strength=0).loc[np.repeat(np.arange(200), 5)]
    table[list("abcde")] += 0.01 * rng.normal(size=(1000, 5))
    result = audited(table)
    assert result.verdict != "shortcut" and not result.shortcuts


@pytest.mark.parametrize("n_copies", [0, 5])
def test_copies_with_other_labels_are_told(n_copies, audited):
    table = people(300, np.random.default_rng(0))
    copies = table[:n_copies].replace({"keep": "leave", "leave": "keep"})
    notes = [note for note in audited(pd.concat([table, copies])).findings.notes if "another label" in note]
    assert len(notes) == bool(n_copies)
    assert all(note.startswith("10 items") and " 2 (" in note and " 302 (" in note for note in notes)


@pytest.mark.parametrize("is_code", [True, False])
def test_digits_are_searched_as_codes_only_if_their_order_says_nothing(is_code):
    rng, codes = np.random.default_rng(0), np.arange(100, 160)
    y, codes = rng.integers(2, size=3000), rng.permutation(codes) if is_code else codes
    values = pd.Series(codes[30 * y + rng.integers(30, size=3000)])
    cue = column_cue("x", "x", values, Splits(y, 2, np.ones(3000, bool), np.arange(3000)), next(iter(Role)))
    assert (cue.guesses == y).mean() > 0.98 and (cue.values.nunique() == 60) == is_code


def learner(model):
    return Learner(tensor_dls((torch.zeros(8, 4), torch.arange(8) % 2), bs=4), model, nn.CrossEntropyLoss())


@pytest.mark.parametrize(
    "kind", [nn.BatchNorm1d, nn.LayerNorm, nn.RMSNorm, GroupNorm1, LayerNorm2d, RmsNorm, LlamaRMSNorm, T5LayerNorm]
)
def test_a_trained_norm_of_any_kind_marks_a_pretrained_model(kind):
    learn = learner(nn.Sequential(nn.Linear(4, 4), norm := kind(4), nn.Linear(4, 2)))
    assert not is_pretrained(learn)
    nn.init.uniform_(norm.weight, 0.5, 1.5)
    assert is_pretrained(learn)


def test_a_layer_with_normalised_weights_is_no_norm():
    assert not is_norm(nn.utils.parametrizations.weight_norm(nn.Linear(4, 4)))
    assert not is_norm(torchvision.ops.Conv2dNormActivation(3, 4))


def test_a_fresh_model_with_normalised_weights_is_not_pretrained():
    assert not is_pretrained(learner(nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Linear(4, 2)))))


@pytest.mark.parametrize("library", ["timm", "torchvision"])
def test_naming_a_background_downloads_nothing(library, tmp_path, monkeypatch):
    asked = []
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    for module, name in [(timm.models._hub, "hf_hub_download"), (torch.hub, "download_url_to_file")]:
        monkeypatch.setattr(module, name, lambda *given, **_: asked.append(given))
    learn = learner(timm.create_model("test_resnet") if library == "timm" else torchvision.models.resnet18())
    learn.arch = torchvision.models.resnet18
    assert scenes_of(learn)() is None and not asked

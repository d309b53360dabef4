"""Set-ups in which fastai trains, and so we must too."""

import fastai.callback.fp16
import fastai.torch_core
import numpy as np
import pytest
import torch
from fastai.data.core import DataLoaders
from fastai.data.load import DataLoader
from fastai.distributed import ParallelTrainer
from fastai.learner import Learner
from fastai.losses import CrossEntropyLossFlat
from helpers import framed, learner, net, pretrained, quiet, shortcut_data, weights_of
from torch import nn

from ecsga_fastai import GradientAlignmentCallback, audit, bias_scores, debias, repair

X, Y, FLAGS = shortcut_data(200)


@pytest.mark.parametrize("call", [audit, repair, lambda model: debias(model, 1), lambda model: bias_scores(model, 1)])
def test_what_is_no_learner_gets_a_type_error(call):
    with pytest.raises(TypeError, match="Learner"):
        call(net())


def test_a_parallel_learner_is_trained_and_keeps_its_own_model():
    learn = learner(*framed(200)[:2], model=(model := pretrained()))
    learn.add_cb(ParallelTrainer(None))
    before = weights_of(model)
    assert debias(learn, 1, use="debiased").debiased
    assert learn.model is model and not torch.equal(weights_of(model), before)


def test_loaders_with_no_device_leave_the_model_where_it_is(monkeypatch):
    monkeypatch.setattr(fastai.torch_core, "_has_mps", lambda: True)
    items = list(zip(X, Y))
    learn = quiet(
        Learner(DataLoaders(DataLoader(items, bs=32), DataLoader(items, bs=32)), net(), CrossEntropyLossFlat())
    )
    learn.fit(2, 1e-2, cbs=GradientAlignmentCallback(FLAGS))
    assert len(audit(learn, metadata=np.arange(200) % 3).scores) == len(audit(learn, 1).scores) == 200
    assert {parameter.device.type for parameter in learn.model.parameters()} == {"cpu"}


def test_a_frozen_body_in_bfloat16(monkeypatch):
    class OnCPU(torch.autocast):
        def __init__(self, device_type, *args, **options):
            super().__init__("cpu", *args, **options)

    for module in (torch, torch.amp, fastai.callback.fp16):
        monkeypatch.setattr(module, "autocast", OnCPU)
    model = nn.Sequential(nn.Linear(4, 8).bfloat16().requires_grad_(False), nn.ReLU(), nn.Linear(8, 2))
    learn = learner(X, Y, model=model).to_bf16()
    assert audit(learn, 1).scores.values.isfinite().all()
    learn.fit(1, cbs=(align := GradientAlignmentCallback(FLAGS)))
    assert len(align.contributions) and model[0].weight.dtype == torch.bfloat16

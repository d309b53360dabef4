"""Everything keeps a GPU's rules. No real GPU is used; see `mock_gpu.py`."""

import pytest
import torch
from fastai.callback.mixup import MixUp
from fastai.learner import load_learner
from fastai.losses import BCEWithLogitsLossFlat, CrossEntropyLossFlat
from fastai.torch_core import set_seed
from helpers import framed, labelled_data, learner, net, pretrained, shortcut_data
from mock_gpu import DEVICE, MockGPU, is_marked

from ecsga_fastai import GradientAlignmentCallback, PeerPickingCallback, audit, debias

KINDS = {
    "two classes": lambda: learner(*shortcut_data(600)[:2], loss=CrossEntropyLossFlat()),
    "four classes": lambda: learner(*shortcut_data(600, 4)[:2]),
    "several labels": lambda: learner(*labelled_data(600)[:2], model=net(6, 3), loss=BCEWithLogitsLossFlat()),
    "pretrained": lambda: learner(*framed(600)[:2], model=pretrained()),
}


@pytest.fixture(autouse=True)
def on_the_device():
    with MockGPU():
        yield


def moved(kind):
    set_seed(0)
    learn = KINDS[kind]()
    learn.dls.to(DEVICE)
    learn.model.to(DEVICE)
    return learn


@pytest.mark.parametrize(
    "mistake",
    [lambda t: t + torch.ones(3), lambda t: (2 * t).numpy(), lambda t: t.double(), lambda t: torch.ones(3)[t > 0]],
)
def test_the_mock_refuses_what_a_gpu_would(mistake):
    mistake(torch.ones(3))
    with pytest.raises((RuntimeError, TypeError), match="device"):
        mistake(torch.ones(3, device=DEVICE))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:.*no shortcut")
def test_both_callbacks(kind):
    moved(kind).fit(3, 1e-2, cbs=(peers := PeerPickingCallback()))
    (learn := moved(kind)).fit(2, 1e-2, cbs=(align := GradientAlignmentCallback(peers.scores)))
    assert len(peers.scores.to_df()) and len(align.contributions) and all(map(is_marked, learn.model.parameters()))


def test_mixed_batches():
    flags, learn = shortcut_data(600)[2], moved("two classes")
    learn.fit(1, cbs=[MixUp(), align := GradientAlignmentCallback(flags)])
    assert len(align.contributions)


@pytest.mark.parametrize("kind", KINDS)
def test_audit_debias_and_export(kind):
    learn = moved(kind)
    assert len(audit(learn, 3, 1e-2).scores) == 600
    assert debias(learn, 3, 1e-2, use="debiased").debiased and all(map(is_marked, learn.model.parameters()))
    assert len(audit(learn).scores) == 40
    learn.export("model.pkl")
    x = learn.dls.valid.one_batch()[0]
    assert torch.allclose(load_learner("model.pkl").model.eval()(x.cpu()), learn.model.eval()(x).cpu(), atol=1e-5)

"""The callbacks beside the rest of fastai (traps 8 to 10 and 12)."""

import copy
import warnings
from functools import partial

import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from fastai.callback.all import (
    CSVLogger,
    EarlyStoppingCallback,
    GradientAccumulation,
    GradientClip,
    SaveModelCallback,
    ShortEpochCallback,
)
from fastai.callback.fp16 import MixedPrecision
from fastai.losses import BCEWithLogitsLossFlat, CrossEntropyLossFlat, FocalLossFlat, LabelSmoothingCrossEntropy
from fastai.metrics import accuracy
from fastai.optimizer import SGD, Adam, OptimWrapper, ranger
from fastai.torch_core import set_seed
from helpers import CASES, Interrupt, learner, net, run_python, shortcut_data, vision_case, weights_of
from torch import nn

from ecsga_fastai import (
    CPUBFloat16Callback,
    GradientAlignmentCallback,
    PeerPickingCallback,
    fused_adam,
    pseudo_group_metrics,
)
from ecsga_fastai.callback.base import ReweightCallback

X, Y, FLAGS = shortcut_data(200)
WEIGHT = torch.tensor([1.0, 4.0])
LOSSES = {
    "flat": CrossEntropyLossFlat,
    "plain": nn.CrossEntropyLoss,
    "function": lambda: F.cross_entropy,
    "weights": partial(nn.CrossEntropyLoss, weight=WEIGHT),
    "flat weights": partial(CrossEntropyLossFlat, weight=WEIGHT),
    "sum": partial(nn.CrossEntropyLoss, reduction="sum"),
    "smoothing": LabelSmoothingCrossEntropy,
    "torch smoothing": partial(nn.CrossEntropyLoss, label_smoothing=0.2),
    "focal": FocalLossFlat,
}
both = pytest.mark.parametrize("make", [PeerPickingCallback, partial(GradientAlignmentCallback, FLAGS)])


@pytest.mark.parametrize("accumulate", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_weights_of_one_equal_plain_fastai(loss, accumulate):
    runs = []
    for cbs in ([], [ReweightCallback()]):
        set_seed(1)
        learn = learner(X, Y, *cbs, *[GradientAccumulation(64)] * accumulate, loss=LOSSES[loss](), opt_func=SGD)
        learn.fit_one_cycle(2, 0.01)
        runs.append((weights_of(learn.model), torch.tensor(learn.recorder.values)))
    assert all(torch.allclose(a, b, atol=1e-5) for a, b in zip(*runs))


@pytest.mark.parametrize("make", CASES)
def test_weights_of_one_equal_plain_fastai_on_every_loader(make, tmp_path):
    runs = []
    for cbs in ([], [ReweightCallback()]):
        set_seed(1)
        learn = make(tmp_path, 0).learn
        learn.opt_func = SGD
        learn.fit(1, 0.01, cbs=cbs)
        runs.append(weights_of(learn.model))
    assert torch.allclose(*runs, atol=1e-5)


@pytest.mark.parametrize(("loss", "shape"), [(BCEWithLogitsLossFlat, (-1,)), (nn.BCEWithLogitsLoss, (-1, 1))])
def test_a_single_logit_head(loss, shape):
    y, peers = Y.float().view(shape), PeerPickingCallback(peer=False, ensemble=False)
    learn = learner(X, y, peers, model=net(4, 1), loss=loss())
    learn.fit(4, 1e-2)
    p = learn.model(X).sigmoid().flatten()
    assert torch.allclose(peers.scores.values, torch.where(Y == 1, 1 - p, p), atol=1e-6)
    learn = learner(X, y, GradientAlignmentCallback(peers.scores, correction=0.3), model=net(4, 1), loss=loss())
    learn.fit(15, 1e-2)
    assert ((learn.model(X).flatten() > 0) == Y)[FLAGS].float().mean() > 0.8


class CPUScaler(MixedPrecision):
    "fastai's float16 callback, with its CUDA parts swapped for the CPU's."

    def before_fit(self):
        self.autocast, self.scales = torch.autocast("cpu", torch.float16), []
        self.learn.scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20)


@pytest.mark.parametrize(
    "cbs",
    [list, lambda: [GradientAccumulation(96), GradientClip(0.1)], lambda: [CPUScaler(), GradientClip(0.1)]]
    + [lambda: [CPUBFloat16Callback(force=True)]],
)
@pytest.mark.parametrize("opt", [Adam, fused_adam, ranger, "built"])
def test_an_equal_twin_stays_equal(opt, cbs):
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 2))
    groups = lambda m: [list(m[:2].parameters()), list(m[2:].parameters())]  # noqa: E731
    if opt == "built":
        opt = OptimWrapper(opt=torch.optim.AdamW([{"params": group} for group in groups(model)], eps=1e-3))
    peers, start = PeerPickingCallback(twin=copy.deepcopy(model), share_body=False), weights_of(model)
    learn = learner(X, Y, peers, *cbs(), model=model, opt_func=opt, splitter=groups, wd=0.1)
    learn.fine_tune(2, 1e-2)
    assert peers.scores.n_passes == 3
    assert not torch.allclose(weights_of(model), start, atol=1e-3)
    assert torch.allclose(weights_of(model), weights_of(peers.twin.model), atol=1e-6)


def test_the_twin_and_the_scoring_pass_use_mixed_precision():
    twin, dtypes = net(), set()
    twin.register_forward_hook(lambda layer, inputs, output: dtypes.add((layer.training, output.dtype)))
    learner(X, Y, PeerPickingCallback(twin=twin), CPUBFloat16Callback(force=True)).fit(1)
    assert dtypes == {(True, torch.bfloat16), (False, torch.bfloat16)}
    assert not torch.is_autocast_enabled("cpu")


@pytest.mark.parametrize("train_metrics", [False, True])
def test_the_table_keeps_its_shape(train_metrics, tmp_path):
    picked = "valid_picked" if train_metrics else "picked"
    trackers = [SaveModelCallback(), EarlyStoppingCallback(picked, patience=9), CSVLogger("log.csv")]
    learn = learner(X, Y, PeerPickingCallback(), *trackers, metrics=accuracy)
    learn.recorder.train_metrics = train_metrics
    learn.fit(3)
    log = pd.read_csv(tmp_path / "log.csv")
    assert list(log.columns) == list(learn.recorder.metric_names) and len(log) == 3 and log.notna().all(axis=None)
    assert log.columns[-2].endswith("picked") and log.iloc[:, -2].between(0.3, 1).all()
    assert len(learn.recorder.losses) == 18 and len(learn.metrics) == 1
    assert len(learn.remove_cbs(trackers).validate()) == 2


@both
def test_short_epochs_and_early_stopping(make):
    learn = learner(X, Y, make())
    learn.fit(2, cbs=ShortEpochCallback(0.3))
    assert learn.train_iter == 6
    learn.fit(9, 0, cbs=EarlyStoppingCallback(patience=1))
    assert len(learn.recorder.values) == 2


@both
def test_an_interrupted_fit_leaves_no_trace(make):
    learn = learner(X, Y, make(), metrics=accuracy, loss=LabelSmoothingCrossEntropy())
    before = (list(learn.dls.loaders), learn.loss_func, list(learn.metrics))
    with pytest.raises(KeyboardInterrupt):
        learn.fit(3, cbs=Interrupt(1))
    assert (learn.dls.loaders, learn.loss_func, list(learn.metrics)) == before
    assert learn.loss_func.reduction == "mean" and learn.dls.train.shuffle
    learn.fit(2)
    assert [len(row) for row in learn.recorder.values] == [len(learn.recorder.metric_names) - 2] * 2


def test_inference_and_lr_find_change_no_score(tmp_path):
    from fastai.callback.progress import ProgressCallback

    learn, peers = vision_case(tmp_path, 0).learn, PeerPickingCallback()
    learn.add_cbs([ProgressCallback(), peers]).lr_find(num_it=20, show_plot=False, suggest_funcs=None)
    assert peers.twin is None
    learn.fit(1)
    scores, twin = peers.scores.values, weights_of(peers.twin.model)
    learn.lr_find(num_it=20, show_plot=False, suggest_funcs=None)
    assert len(learn.get_preds(ds_idx=0)[0]) == len(scores)
    assert learn.predict(learn.dls.valid_ds.items[0])[0].startswith("class")
    learn.validate(), learn.tta(n=1), learn.summary(), learn.show_results()
    assert torch.equal(peers.scores.values, scores) and torch.equal(weights_of(peers.twin.model), twin)


LOAD = """
import sys
sys.modules["ecsga_fastai"] = None
import pandas as pd, torch
from fastai.learner import load_learner
row = pd.Series({"id": 0.1, "shade": "a"})
items = {"tensor": torch.zeros(2), "vision": "images/class 0/0.png", "tabular": row, "text": "good film"}
for name, item in items.items():
    print(load_learner(name + "_case.pkl").predict(item)[2].tolist())
"""


def test_exported_learners_predict_without_this_package(tmp_path):
    items = [torch.zeros(2), "images/class 0/0.png", pd.Series({"id": 0.1, "shade": "a"}), "good film"]
    expected = []
    for make, item in zip([CASES[0], *CASES[-3:]], items):
        learn, peers = make(tmp_path, 0).learn, PeerPickingCallback()
        learn.export("bare.pkl")
        learn.add_cb(peers).fit(1)
        learn.export("peers.pkl")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            learn.metrics = pseudo_group_metrics(peers.scores)
        learn.remove_cb(peers).add_cb(GradientAlignmentCallback(torch.arange(len(peers.scores)) % 5 == 0)).fit(1)
        learn.export(name := make.__name__ + ".pkl")
        for file in (tmp_path / name, tmp_path / "peers.pkl"):
            assert file.stat().st_size < (tmp_path / "bare.pkl").stat().st_size + 6000
        expected.append(learn.predict(item)[2].tolist())
    found = [eval(line) for line in run_python("-c", LOAD).splitlines() if line.startswith("[")]
    assert torch.allclose(torch.tensor(found), torch.tensor(expected), atol=1e-6)


@pytest.mark.parametrize("stage", [1, 2])
def test_rare_classes_and_a_last_batch_of_one(stage):
    y = torch.cat([Y[:32], torch.tensor([4])])
    cb = PeerPickingCallback() if stage == 1 else GradientAlignmentCallback(y == 4)
    learn = learner(X[:33], y, cb, bs=8)
    learn.dls.train.drop_last = False
    learn.fit(3, 0.1)
    assert learn.train_iter == 15 and weights_of(learn.model).isfinite().all()


@pytest.mark.parametrize("flag", [False, True])
def test_all_or_nothing_flagged_warns_and_trains_plainly(flag):
    set_seed(1)
    (plain := learner(X, Y)).fit(2)
    set_seed(1)
    learn = learner(X, Y, GradientAlignmentCallback([flag] * 200))
    with pytest.warns(UserWarning, match="training is plain"):
        learn.fit(2)
    assert torch.allclose(weights_of(learn.model), weights_of(plain.model), atol=1e-6)


def test_a_callback_starts_over_on_another_model():
    peers = PeerPickingCallback()
    learner(X, Y, peers).fit(2)
    learner(X[:100], Y[:100], peers).fit(1)
    assert (len(peers.scores), peers.scores.n_passes) == (100, 1)

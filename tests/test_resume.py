"""A scoring run that is stopped and started again."""

import subprocess
import sys

import pytest
import torch
from fastai.callback.all import Callback, EarlyStoppingCallback, GradientAccumulation, ProgressCallback
from fastai.optimizer import Adam, ranger
from fastai.torch_core import set_seed
from helpers import ROOT, Interrupt, learner, net, shortcut_data, tabular_case, torch_case, vision_case

from ecsga_fastai import PeerPickingCallback, fused_adam

X, Y, _ = shortcut_data(160)


def run(*cbs, opt=Adam, lr=1e-2, **options):
    set_seed(1)
    model = torch.nn.Sequential(torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.Dropout(0.2)), net())
    peers, groups = PeerPickingCallback(**options), lambda m: [list(part.parameters()) for part in m]
    extras = [GradientAccumulation(64), EarlyStoppingCallback(patience=9), *cbs]
    learn = learner(X, Y, peers, *extras, model=model, splitter=groups, opt_func=opt)
    learn.fine_tune(3, lr, freeze_epochs=2)
    return peers.scores


class StopAfter(Callback):
    def __init__(self, steps):
        self.left = steps

    def after_pred(self):
        self.left -= self.training
        if self.left < 0:
            raise KeyboardInterrupt


@pytest.mark.parametrize("opt", [Adam, fused_adam, ranger])
@pytest.mark.parametrize("steps", [2, 7, 12, 18])
def test_resuming_gives_the_scores_of_an_unbroken_run(steps, opt):
    with pytest.raises(KeyboardInterrupt):
        run(StopAfter(steps), opt=opt, checkpoint="run.pt")
    resumed = run(budget := StopAfter(25), opt=opt, checkpoint="run.pt")
    assert budget.left == steps // 5 * 5 and resumed.n_passes == 5
    assert torch.equal(resumed.values, run(opt=opt).values)


@pytest.mark.parametrize("make", [torch_case, vision_case, tabular_case])
def test_resuming_on_other_loaders(make, tmp_path):
    def fit(*cbs, **options):
        set_seed(1)
        make(tmp_path, 0).learn.fit_one_cycle(3, cbs=[peers := PeerPickingCallback(**options), *cbs])
        return peers.scores.values

    with pytest.raises(KeyboardInterrupt):
        fit(Interrupt(2), checkpoint="run.pt")
    assert torch.equal(fit(checkpoint="run.pt"), fit())


def test_resuming_after_the_process_was_killed():
    code = (
        f"import os, sys; sys.path.insert(0, {str(ROOT / 'tests')!r}); from test_resume import *;"
        "run(Callback(after_pred=lambda cb: cb.epoch == 2 and os._exit(9)), checkpoint='run.pt')"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 9
    assert torch.equal(run(StopAfter(5), checkpoint="run.pt").values, run().values)


def test_another_run_or_a_damaged_checkpoint_is_refused(tmp_path):
    run(checkpoint="run.pt")
    with pytest.raises(ValueError, match="other settings"):
        run(checkpoint="run.pt", eta=0.3)
    with pytest.raises(ValueError, match="other learning rate"):
        run(checkpoint="run.pt", lr=1e-3)
    (path := tmp_path / "run.pt").write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        run(checkpoint="run.pt")


def test_ctrl_c_keeps_the_finished_epochs():
    set_seed(1)
    with pytest.raises(KeyboardInterrupt):
        learner(X, Y, stopped := PeerPickingCallback(), Interrupt(2)).fit(5)
    set_seed(1)
    learner(X, Y, short := PeerPickingCallback()).fit(2)
    assert torch.equal(stopped.scores.values, short.scores.values)


def test_a_run_resumes_with_the_progress_bar_on():
    def scores(*cbs):
        set_seed(1)
        learn = learner(X, Y, peers := PeerPickingCallback(checkpoint="run.pt"), *cbs)
        learn.remove_cb(ProgressCallback).add_cb(ProgressCallback()).fit(2)
        return peers.scores.values

    assert torch.equal(scores(), scores(StopAfter(0)))

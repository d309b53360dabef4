"""The compared methods on users' learners: every kind of loader, refusals, and what they leave behind."""

import pytest
import torch
from fastai.callback.schedule import fit_one_cycle  # noqa: F401
from helpers import (
    Case,
    Interrupt,
    learner,
    net,
    run_python,
    shortcut_data,
    tabular_case,
    text_case,
    torch_case,
    vision_case,
    weights_of,
)
from torch import nn

import ecsga_fastai as ecsga
from ecsga_fastai.methods.scorers import SCORERS
from ecsga_fastai.networks.copies import clone_model
from ecsga_fastai.runs.state import Ranks


def quarter(learn):
    return torch.arange(len(learn.dls.train_ds)) % 4 == 0


def scores_of(learn):
    return ecsga.bias_scores(learn, 1)


def dfa(learn):
    learn.model, learn.splitter = (
        ecsga.DFAModel(learn.model, clone_model(learn.model)),
        lambda model: list(model.parameters()),
    )
    learn.opt = None
    return ecsga.DFACallback()


CALLBACKS = {
    "focal": lambda learn: ecsga.FocalCallback(),
    "sd": lambda learn: ecsga.SpectralDecouplingCallback(),
    "lff": lambda learn: ecsga.LfFCallback(),
    "dfa": dfa,
    "debian": lambda learn: ecsga.DebiANCallback(),
    "rew": lambda learn: ecsga.RewCallback(quarter(learn)),
    "erew": lambda learn: ecsga.ERewCallback(scores_of(learn)),
    "poe": lambda learn: ecsga.PoECallback(scores_of(learn)),
    "jtt": lambda learn: ecsga.JTTCallback(quarter(learn)),
    "pgi": lambda learn: ecsga.PGICallback(quarter(learn)),
    "rebias": lambda learn: ecsga.ReBiasCallback(clone_model(learn.model)),
    "biascon": lambda learn: ecsga.BiasConCallback(quarter(learn), size=8),
    "groupdro": lambda learn: ecsga.GroupDROCallback(quarter(learn)),
}


def single_logit_case(folder, workers):
    x, y, _ = shortcut_data(40)
    return Case(learner(x, y.float()[:, None], bs=8, model=net(4, 1), loss=nn.BCEWithLogitsLoss()), [], None)


KINDS = [torch_case, vision_case, tabular_case, text_case, single_logit_case]


def hooks(model):
    return [hook for layer in model.modules() for hook in layer._forward_pre_hooks.values()]


@pytest.mark.parametrize("make", KINDS)
@pytest.mark.parametrize("name", CALLBACKS)
def test_a_callback_trains_every_kind_of_learner(name, make, tmp_path):
    learn = make(tmp_path, 0).learn
    if (name, make) == ("dfa", text_case):  # fastai's RNN callbacks need the RNN's own output
        with pytest.raises(ValueError, match="RNN"):
            learn.fit(1, cbs=dfa(learn))
        return
    cb = CALLBACKS[name](learn)
    before = weights_of(learn.model)
    learn.fit_one_cycle(1, cbs=cb)
    after = weights_of(learn.model)
    assert after.isfinite().all() and not torch.equal(before, after) and not hooks(learn.model)


@pytest.mark.parametrize("make", KINDS)
def test_the_functions_take_every_kind_of_learner(make, tmp_path):
    learn = make(tmp_path, 0).learn
    reference, n = ecsga.plain_copy(learn, 1, 1e-5), len(learn.dls.train_ds)
    assert (
        len(ecsga.error_scores(reference))
        == len(ecsga.eiil_scores(reference))
        == len(ecsga.george_clusters(reference))
        == n
    )
    before = weights_of(learn.model)
    ecsga.refit_head(learn, torch.zeros(n), learn.dls.train)
    refitted = weights_of(learn.model)
    ecsga.neutralise_head(learn, quarter(learn), 1)
    assert not torch.equal(before, refitted) and len(weights_of(learn.model)) > len(refitted)
    learn.fit(1)


@pytest.mark.parametrize("name", CALLBACKS)
def test_a_fit_after_an_interrupted_one_works(name):
    learn = learner(*shortcut_data(100)[:2])
    learn.add_cb(CALLBACKS[name](learn))
    with pytest.raises(KeyboardInterrupt):
        learn.fit(1, cbs=Interrupt(0))
    assert not hooks(learn.model)
    learn.fit(1)
    assert weights_of(learn.model).isfinite().all()


def test_exported_learners_need_this_package_only_for_dfa():
    x, y, flags = shortcut_data(64)
    for name in CALLBACKS.keys() - {"dfa"}:
        learn = learner(x, y)
        learn.add_cb(CALLBACKS[name](learn)).fit(1)
        ecsga.neutralise_head(learn, flags, 1)
        learn.export(f"{name}.pkl")
    code = "import sys, glob, torch; sys.modules['ecsga_fastai'] = None\nfrom fastai.learner import load_learner\n"
    code += "for file in glob.glob('*.pkl'): print(len(load_learner(file).model(torch.ones(1, 4))[0]))"
    assert run_python("-c", code).split() == ["2"] * 12


@pytest.mark.parametrize("name", SCORERS)
def test_a_high_score_means_conflicting(name):
    x, y, flags = shortcut_data(rho=0.95)
    assert ecsga.average_precision(ecsga.ablation_scores(learner(x, y), 3, [name], 1e-2)[name], flags) > 0.9


@pytest.mark.parametrize("scorer", [ecsga.error_scores, ecsga.eiil_scores])
def test_a_reference_model_flags_the_conflicts(scorer):
    x, y, flags = shortcut_data(rho=0.95)
    assert (scorer(ecsga.plain_copy(learner(x, y), 2, 1e-2)).flags() == flags).float().mean() > 0.98


class Squashed(nn.Sequential):
    def forward(self, x):
        return 3 * super().forward(x).tanh()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda learn: learn.fit(1, cbs=ecsga.GroupDROCallback([0, 1])), "2 bias labels for 64 items"),
        (lambda learn: learn.fit(1, cbs=ecsga.BiasConCallback([0, 1])), "2 bias labels for 64 items"),
        (lambda learn: ecsga.neutralise_head(learn, [0, 1]), "2 bias labels for 64 items"),
        (lambda learn: ecsga.GroupDROCallback([1.0, float("nan")]), "missing, the first at position 1"),
        (lambda learn: ecsga.GroupDROCallback(None), "needs bias labels"),
        (lambda learn: ecsga.refit_head(learn, range(40)), "two or more held-out items"),
        (lambda learn: learn.fit(1, cbs=ecsga.PoECallback(torch.rand(64))), "keep_probs=True"),
        (lambda learn: ecsga.ERewCallback([0, 0]), "Every score is 0"),
        (lambda learn: learn.fit(1, cbs=ecsga.DFACallback()), "trains a `DFAModel`"),
        (lambda learn: ecsga.DFAModel(learn.model, learn.model), "two models"),
        (lambda learn: learn.fit(1, cbs=ecsga.ReBiasCallback(net(4, 5))), "has 5 outputs"),
        (lambda learn: learn.fit(1, cbs=[ecsga.LfFCallback(), ecsga.FocalCallback()]), "both rewrite the loss"),
        (lambda learn: ecsga.ablation_scores(learn, 1, ["lff"]), "no scorer 'lff'"),
        (lambda learn: ecsga.george_clusters(learner(*shortcut_data()[:2], model=nn.Linear(4, 2))), "needs features"),
        (
            lambda learn: ecsga.george_clusters(learner(*shortcut_data()[:2], model=Squashed(*net()))),
            "last linear layer",
        ),
    ],
)
def test_a_mistake_is_refused_before_any_step(use, message):
    before = weights_of((learn := learner(*shortcut_data(64)[:2])).model)
    with pytest.raises((ValueError, TypeError), match=message):
        use(learn)
    assert torch.equal(before, weights_of(learn.model))


@pytest.mark.parametrize("name", ["lff", "dfa", "debian", "pgi", "rebias", "biascon", "groupdro"])
def test_methods_with_private_state_refuse_several_processes(name, monkeypatch):
    cb = CALLBACKS[name](learn := learner(*shortcut_data(64)[:2]))
    monkeypatch.setattr(Ranks, "of", lambda learn: Ranks(0, 2))
    with pytest.raises(ValueError, match="one process only"):
        learn.fit(1, cbs=cb)

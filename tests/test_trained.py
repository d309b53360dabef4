"""`audit(learn)` and `repair`, on models that are already trained."""

import numpy as np
import pandas as pd
import pytest
import torch
from fastai.learner import Learner, load_learner
from fastai.losses import BCEWithLogitsLossFlat, CrossEntropyLossFlat
from helpers import (
    framed,
    labelled_data,
    learner,
    net,
    patients,
    pretrained,
    quiet,
    run_python,
    shortcut_data,
    trained_tabular,
    weights_of,
)
from torch import nn

from ecsga_fastai import audit, debias, repair, tensor_dls, write_report


def trained(x, y, model, n_valid=600, n_epoch=3, loss=None):
    dls = tensor_dls((x[n_valid:], y[n_valid:]), (x[:n_valid], y[:n_valid]), bs=32)
    learn = quiet(Learner(dls, model, loss or CrossEntropyLossFlat()))
    learn.fit_one_cycle(n_epoch, 3e-3)
    return learn


def right_on(learn, x, y):
    return (learn.model.eval()(x).argmax(1) == y).float()


def test_the_figures_are_the_models_own_from_one_pass_and_nothing_changes():
    x, y, flags = framed(2400)
    learn, seen = trained(x, y, pretrained()), []
    before = {name: tensor.clone() for name, tensor in learn.model.state_dict().items()}
    hook = learn.model.register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0])))
    result = audit(learn)  # One pass, and one batch of 64 to check it against `get_preds`
    hook.remove()
    assert result.verdict == "shortcut" and sum(seen) < 1.02 * 2400 + 64 and "your own model" in result.summary
    assert all(torch.equal(tensor, before[name]) for name, tensor in learn.model.state_dict().items())
    first, right = result.shortcuts[0], right_on(learn, x[:600], y[:600])
    assert set(first.exceptions.tolist()) == set(flags[:600].nonzero().flatten().tolist())
    assert result.accuracy.at["all items", "plain"] == pytest.approx(right.mean().item())
    exceptions = first.table[first.table["exception"]]
    assert np.average(exceptions["plain"], weights=exceptions["items"]) == pytest.approx(right[flags[:600]].mean())
    assert torch.equal(first.on_training_items.scores.flags(), flags[600:]) and len(first.training_weights) == 1800
    assert "repair(learn" in result.action and "repair(learn" in write_report(learn.dls, result, "r.html").read_text()


def test_a_model_without_a_shortcut_is_cleared_and_left_alone():
    learn = trained(*framed(2400, rho=0.5)[:2], pretrained())
    before = weights_of(learn.model)
    assert audit(learn).verdict != "shortcut"
    result = repair(learn)
    assert not result.debiased and "not changed" in result.action and torch.equal(weights_of(learn.model), before)


@pytest.mark.parametrize("named", [True, False])
def test_repair_gains_what_it_says_needs_no_code_of_ours_and_can_be_undone(named):
    (x, y, _), (test_x, test_y, flags) = framed(3000), framed(4000, rho=0.5)
    learn = trained(x, y, pretrained(), 1000)
    before, layers = weights_of(learn.model), str(learn.model)
    plain = right_on(learn, test_x, test_y)
    result = repair(learn, against=audit(learn).shortcuts[0] if named else None)
    mended = right_on(learn, test_x, test_y)
    assert result.debiased and str(learn.model) == layers and mended[flags].mean() > plain[flags].mean() + 0.15
    assert result.against.price == pytest.approx((plain - mended)[~flags].mean().item(), abs=0.05)
    code = "import sys; sys.modules['ecsga_fastai'] = None\nimport torch\n"
    torch.save(learn.model, "model.pt")
    assert run_python("-c", code + "print(len(torch.load('model.pt', weights_only=False)))").strip() == "2"
    result.undo()
    assert torch.equal(weights_of(learn.model), before) and not result.debiased


def test_the_callbacks_of_a_repair_keep_it_through_further_training():
    (x, y, _), (test_x, test_y, flags), right = framed(3000), framed(2000, rho=0.5), []
    for keep in (True, False):
        result = repair(learn := trained(x, y, pretrained()))
        learn.fit_one_cycle(2, 3e-3, cbs=result.callbacks() if keep else None)
        right.append(right_on(learn, test_x, test_y)[flags].mean())
    assert right[0] > right[1] + 0.15


def test_a_finding_of_a_trained_model_serves_a_new_learner():
    x, y, flags = framed(2400)
    learn = trained(x, y, pretrained())
    fresh = quiet(Learner(learn.dls, pretrained(), CrossEntropyLossFlat()))
    result = debias(fresh, 2, against=audit(learn).shortcuts[0])
    assert result.debiased and torch.equal(result.scores.flags(), flags[600:])


@pytest.mark.parametrize("how", ["name", "whole table", "validation values"])
def test_a_table_model_is_audited_and_repaired_against_a_column(how):
    table, away = patients(), patients(link=0.5, seed=1)
    learn = trained_tabular(table)
    against = {"name": "ward", "whole table": table["clinic"], "validation values": table["clinic"][:800].to_numpy()}

    def accuracy():
        answers = learn.get_preds(dl=learn.dls.test_dl(away))[0].argmax(1).numpy()
        return np.mean(np.array(learn.dls.vocab)[answers] == away["y"])

    before = accuracy()
    assert audit(learn, against=against[how]).verdict == "shortcut"
    assert repair(learn, against=against[how]).debiased and accuracy() > before + 0.08


def test_an_exported_model_is_audited_and_repaired_on_labelled_items():
    trained_tabular(patients()).export("model.pkl")
    learn, items = load_learner("model.pkl"), patients(2000, seed=2)
    with pytest.raises(ValueError, match="Pass labelled `items`"):
        audit(learn)
    with pytest.raises(ValueError, match="no labels"):
        audit(learn, items=items.drop(columns="y"))
    found = audit(learn, items=items, metadata="clinic")
    assert found.verdict == "shortcut" and len(found.scores) == 2000
    assert repair(learn, items=items, against=found.shortcuts[0]).debiased


def test_flat_vectors_are_searched_too():
    x, y, _ = shortcut_data(3000, rho=0.93)
    assert audit(trained(x, y, net(), 1000)).verdict != "none"


def test_several_labels_are_audited_and_not_repaired():
    x, y, flags = labelled_data(3000)
    learn = trained(x, y, net(6, 3), 1000, loss=BCEWithLogitsLossFlat())
    result = audit(learn, metadata={"site": (x[:1000, 3] > 0).numpy()})
    assert result.by_label["0"].verdict == "shortcut" and result.by_label["2"].verdict != "shortcut"
    assert audit(learn).scores.values.shape == (1000, 3)
    with pytest.raises(ValueError, match="one class an item"):
        repair(learn)


@pytest.mark.parametrize(("n_valid", "advice"), [(20, "60 validation items"), (70, r"About \d00 items would do")])
def test_a_small_validation_set_is_said_to_be_too_small(n_valid, advice):
    x, y, flags = framed(2000, rho=0.95)
    order = torch.cat(
        [(~flags).nonzero().flatten()[: n_valid - 1], flags.nonzero().flatten(), (~flags).nonzero().flatten()[n_valid:]]
    )
    result = audit(trained(x[order], y[order], pretrained(), n_valid))
    assert result.verdict == "unclear" and pd.Series(result.summary).str.contains(advice).all()


def test_mistakes_are_refused_before_anything_changes():
    x, y, _ = shortcut_data(800)
    no_layer = trained(x, y, nn.Sequential(net(), nn.Tanh()), 200)
    (no_valid := learner(x, y, valid=False)).fit(1)
    for call, cause in [
        (lambda: audit(learner(x, y)), r"not been trained.*audit\(learn, 10\)"),
        (lambda: repair(learner(x, y)), "not been trained"),
        (lambda: audit(no_valid), "no labelled validation set"),
        (lambda: repair(no_layer), "linear layer"),
        (lambda: repair(no_layer, strength=2), "strength"),
        (lambda: audit(learner(x, y), 3, items=(x, y)), "for a trained model"),
        (lambda: audit(trained_tabular(patients(1000)), allow="ward", against="ward"), "both"),
        (lambda: audit(trained_tabular(patients(1000)), allow="wart"), "Did you mean 'ward'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()

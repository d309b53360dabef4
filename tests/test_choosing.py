"""After training: the tradeoff, calibration, what to collect, and the sheet of labels."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from fastai.learner import Learner, load_learner
from fastai.losses import BCEWithLogitsLossFlat, CrossEntropyLossFlat
from helpers import patients, run_python, tabular, trained_tabular
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import recall_score
from torch import nn

from ecsga_fastai import (
    GradientAlignmentCallback,
    audit,
    audit_predictions,
    calibrate,
    compare,
    debias,
    read_label_sheet,
    repair,
    tensor_dls,
    tradeoff,
    write_label_sheet,
)
from ecsga_fastai.core.calibration import fit_scaling, scaled

pytestmark = pytest.mark.filterwarnings("ignore:load_learner")


def sides(learn, flags):
    probs, y = learn.get_preds()
    right = (probs.argmax(1) == y.flatten()).float()
    return [float(right[part].mean()) for part in (flags, ~flags)]


def test_each_point_of_the_curve_is_the_model_that_use_gives_and_is_near_a_new_fit():
    y, flags = torch.arange(12000) % 2, torch.rand(12000) < 0.1
    x = torch.stack([2 * y + torch.randn(12000), 2.0 * (y ^ flags)], 1)

    def trained(strength):
        model = nn.Sequential(nn.Linear(2, 16), nn.ReLU(), nn.Linear(16, 2))
        learn = Learner(tensor_dls((x[:6000], y[:6000]), (x[6000:], y[6000:])), model, nn.CrossEntropyLoss())
        learn.fit_one_cycle(8, 1e-2, cbs=GradientAlignmentCallback(flags[:6000], strength=strength))
        return learn

    learn = trained(0.5)
    start, curve = sides(learn, flags[6000:]), tradeoff(learn, exceptions=flags[6000:])
    assert sides(learn, flags[6000:]) == start
    for strength in (1, 0, 0.5):
        got = sides(curve.use(strength), flags[6000:])
        assert got == pytest.approx(curve.table.loc[strength, ["exceptions", "usual"]].tolist(), abs=2e-3)
        assert np.mean(got) == pytest.approx(np.mean(sides(trained(strength), flags[6000:])), abs=0.03)
    curve.use(1).export(file := Path("model.pkl").absolute())
    assert torch.equal(load_learner(file).model(x), learn.model(x)) and curve.plot().axes
    with pytest.raises(ValueError, match="as `exceptions`"):
        tradeoff(learn)
    with pytest.raises(ValueError, match="has not been trained against"):
        tradeoff(trained(0))


@pytest.mark.parametrize("way", ["debias", "repair"])
def test_a_result_has_the_curve(way):
    rows = patients(4000)
    result = debias(tabular(rows), 5, 1e-2) if way == "debias" else repair(trained_tabular(rows))
    table = result.tradeoff().table
    assert table.at[1, "gain"] > 0.2 and table.at[1, "price"] > 0 and table["gain"].is_monotonic_increasing
    with pytest.raises(ValueError, match="no strength to choose"):
        pickle.loads(pickle.dumps(result)).tradeoff()


def test_a_strength_that_is_passed_to_repair_is_applied():
    learn = trained_tabular(patients(3000))
    assert repair(learn, against="ward", strength=0).action.startswith("The model has a new last layer")


def test_the_scaling_of_two_classes_is_a_logistic_regression():
    rng = np.random.default_rng(0)
    y = (rng.random(3000) < 0.2).astype(int)
    z = 3 * rng.normal(y) - 1
    probs, wanted = 1 / (1 + np.exp(np.c_[z, -z])), LogisticRegression(C=1e6).fit(z[:, None], y)
    assert np.allclose(scaled(probs, *fit_scaling(probs, y)), wanted.predict_proba(z[:, None]), atol=2e-3)


@pytest.mark.parametrize("n_out", [1, 2])
def test_calibration_and_a_threshold_survive_an_export_without_this_package(n_out):
    y = (torch.rand(6000) < 0.1).long()
    x, target = 2 * y[:, None] + torch.randn(6000, 1), y if n_out == 2 else y.float()[:, None]
    loss = (
        CrossEntropyLossFlat(weight=torch.tensor([1.0, 9]))
        if n_out == 2
        else BCEWithLogitsLossFlat(pos_weight=torch.tensor(9.0))
    )
    learn = Learner(tensor_dls((x[:3000], target[:3000]), (x[3000:], target[3000:])), nn.Linear(1, n_out), loss)
    learn.fit(8, 0.1)

    def answers():
        probs, _, given = learn.get_preds(with_decoded=True)
        return probs.view(3000, -1)[:, -1], given.flatten().long()

    (raw, given), done = answers(), calibrate(learn)
    assert done.table.at["all items", "before"] > 0.1 > 0.02 > done.table.at["all items", "after"]
    assert float(answers()[0].mean()) == pytest.approx(float(y[3000:].float().mean()), abs=2e-3) and torch.equal(
        answers()[1], given
    )
    again = calibrate(learn, by=x[3000:, 0] > 1, recall=0.95, positive=1)
    probs, given = answers()
    assert 0.95 <= recall_score(y[3000:], given) < 0.956 and torch.equal(given, (probs > again.threshold).long())
    assert compare({"it": learn}, by=x[3000:, 0] > 1).by_group["it"].tolist() == pytest.approx(
        again.decisions["after"].tolist()
    )
    learn.export(Path("model.pkl").absolute())
    script = "import sys, torch; sys.modules['ecsga_fastai'] = None; from fastai.learner import load_learner\n"
    script += (
        f"learn = load_learner('model.pkl'); dl = learn.dls.test_dl(list(torch.tensor({x[3000:3050].tolist()})))\n"
    )
    script += f"assert learn.get_preds(dl=dl, with_decoded=True)[2].flatten().long().tolist() == {given[:50].tolist()}"
    run_python("-c", script)
    again.undo(), done.undo()
    assert torch.equal(answers()[0], raw)
    with pytest.raises(ValueError, match="Pass `positive`"):
        calibrate(learn, recall=0.9)


def test_what_to_collect_counts_empty_groups_too():
    animal, style = np.repeat(["dog", "horse"], 300), np.repeat(["cartoon", "sketch", "cartoon"], [300, 260, 40])
    wanted = audit_predictions(animal, np.where(style == "sketch", 0.8, 0.2), metadata={"style": style}).to_collect()
    rows = [["dog", "sketch", 0, 100, []], ["horse", "cartoon", 40, 60, [560, 561, 562]]]
    assert wanted.table.to_numpy().tolist() == rows and "About 60 more of 'horse'" in repr(wanted)


def test_a_label_that_is_marked_wrong_is_not_trained_on():
    rows = patients(2000)
    found = audit(tabular(rows), 3, 1e-2)
    sheet = pd.read_csv(write_label_sheet(found, "check.csv"), dtype={"wrong label": str}).sample(
        frac=1, random_state=0
    )
    sheet.iloc[:20, -1] = "X"
    sheet[:50].to_csv("check.csv", sep=";", index=False)
    with pytest.raises(FileExistsError):
        write_label_sheet(found, "check.csv")
    marked = sheet["position"][:20].tolist()
    assert not read_label_sheet(found.scores, "check.csv").flags()[marked].any()
    assert (
        debias(tabular(rows), 2, 1e-2, against=read_label_sheet(found, "check.csv")).recipe.scores.suspect[marked].all()
    )
    for column, value, cause in (("wrong label", "maybe", "the mark 'maybe'"), ("item", 10**6, "unlike these scores")):
        sheet.assign(**{column: value}).to_csv("other.csv", index=False)
        with pytest.raises(ValueError, match=cause):
            read_label_sheet(found, "other.csv")

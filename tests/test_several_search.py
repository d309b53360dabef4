"""Several labels an item: `audit`, `debias`, the report and the command line."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest
import torch
from fastai.learner import Learner, load_learner
from fastai.losses import BCEWithLogitsLossFlat
from fastai.torch_core import set_seed
from helpers import ROOT, framed, labelled_data, learner, net, pretrained, quiet, weights_of
from torch import nn

from benchmarks.main import main as bench
from ecsga_fastai import (
    BiasInterpretation,
    BiasScores,
    GradientAlignmentCallback,
    audit,
    debias,
    tensor_dls,
    write_report,
)
from ecsga_fastai.auto import reading
from ecsga_fastai.cli.main import main
from ecsga_fastai.readers.labels import joined_hint


def harbours(n=2400, seed=0, gaps=0.0):
    "Ships and cranes mostly stand at a dock, which is easier to see. Cars stand anywhere, and there are two whales."
    rng = np.random.default_rng(seed)
    dock = rng.random(n) < 0.4
    ship, crane = (dock ^ (rng.random(n) < 0.12) for _ in range(2))
    labels = pd.DataFrame(
        {"ship": ship, "crane": crane, "dock": dock, "car": rng.random(n) < 0.3, "whale": np.arange(n) < 2}
    )
    inputs = labels.iloc[:, :4] * [2.0, 2.0, 12.0, 4.0] + rng.normal(size=(n, 4))
    return inputs.set_axis(list("abde"), axis=1).astype("float32"), labels.astype("float32").mask(
        rng.random((n, 5)) < gaps
    )


def tensor_learner(**options):
    x, y = (torch.tensor(part.to_numpy()) for part in harbours(**options))
    set_seed(0)
    return learner(x, y, model=nn.Linear(4, 5), loss=nn.BCEWithLogitsLoss(), bs=64, valid=False)


def recall_without_docks(learn):
    x, y = harbours(seed=1)
    return (learn.model(torch.tensor(x[(y.ship == 1) & (y.dock == 0)].to_numpy())) > 0)[:, 0].float().mean()


@pytest.fixture(scope="module")
def found():
    before = weights_of((learn := tensor_learner(gaps=0.1)).model)
    result = audit(learn, 8, 3e-2)
    assert torch.equal(before, weights_of(learn.model))
    return result


def test_a_label_that_misleads_on_two_others_is_one_finding(found):
    first = found.shortcuts[0]
    assert (found.verdict, first.view, set(first.by_label)) == ("shortcut", "label:2", {"0", "1"})
    assert (
        found.by_label["3"].verdict != "shortcut" and "4" not in found.by_label and "have or lack '4'" in found.summary
    )
    assert first.scores.flags().any(0).tolist() == [True, True, False, False, False]


def test_a_labels_table_counts_the_items_for_which_it_is_known(found):
    y = harbours(gaps=0.1)[1]
    table = found.by_label["0"].shortcuts[0].table.set_index(["class", "value"])["items"]
    assert table["0", "no 2"] == ((y.ship == 1) & (y.dock == 0)).sum() and table.sum() == len(
        y[["ship", "dock"]].dropna()
    )
    assert y.ship.iloc[found.by_label["0"].shortcuts[0].exceptions].notna().all()
    assert not found.shortcuts[0].weights[y.isna()].any()


@pytest.mark.parametrize("how", ["unasked", "finding", "one label", "view", "name", "by hand"])
def test_training_against_it(found, how):
    plain, learn = tensor_learner(), tensor_learner(gaps=0.1)
    plain.fit_one_cycle(8, 3e-2)
    against = {
        "finding": found.shortcuts[0],
        "one label": found.by_label["0"].shortcuts[0],
        "view": "label:2",
        "name": "2",
    }
    if how == "by hand":
        learn.fit_one_cycle(8, 3e-2, cbs=GradientAlignmentCallback(found.shortcuts[0].scores))
    else:
        result = debias(learn, 8, 3e-2, against=against.get(how))
        assert result.debiased and set(result.against.by_label) == ({"0"} if how == "one label" else {"0", "1"})
    assert recall_without_docks(learn) > recall_without_docks(plain) + 0.2


def test_plain_training_leaves_unknown_labels_out():
    debias(learn := tensor_learner(n=300, gaps=0.3), 2, 3e-2, use="plain")
    assert weights_of(learn.model).isfinite().all() and len(learn.cbs) == len(tensor_learner(n=300).cbs)


def test_only_the_labels_with_a_planted_shortcut_are_named():
    x, y, flags = labelled_data(3000, rho=0.95)
    set_seed(0)
    result = audit(
        learner(x, y, model=net(6, 3), loss=nn.BCEWithLogitsLoss(), bs=64),
        10,
        1e-2,
        metadata={"site": (x[:, 4] > 0).numpy()},
    )
    assert {name: each.verdict for name, each in result.by_label.items()} == {
        "0": "shortcut",
        "1": "shortcut",
        "2": "none",
    }
    assert [list(each.by_label) for each in result.shortcuts if each.view == "site"] == [["1"]]
    assert (result.scores.flags() == flags).float().mean() > 0.99


def test_a_pretrained_model_is_guided_on_its_label_alone(tmp_path):
    set_seed(0)
    x, y, _ = framed()
    other = torch.rand(len(y)) < 0.3
    x[:, 2, 6:10, 6:10] += 2 * other[:, None, None]
    learn = learner(x, torch.stack([other, y], 1).float(), model=pretrained(), loss=nn.BCEWithLogitsLoss())
    result = debias(learn, 3)
    assert list(result.against.by_label) == ["1"] and result.debiased
    assert "By label" in write_report(learn.dls, result, tmp_path / "report.html").read_text()
    assert len(BiasInterpretation(learn.dls, result.scores.of_label(1)).flags_per_class()) == 2
    with pytest.raises(ValueError, match="of_label"):
        BiasInterpretation(learn.dls, result.scores)


def test_a_leak_for_one_label_is_removed_from_a_tabular_learner():
    from fastai.tabular.all import MultiCategoryBlock, Normalize, TabularPandas, tabular_learner

    x, y = harbours(1200)
    names, set_aside = ["ship", "car"], [list(range(1000)), list(range(1000, 1200))]
    table, block = (
        x[["a"]].assign(e=x.e + x.b, fee=y.ship * 5).join(y[names]),
        MultiCategoryBlock(encoded=True, vocab=names),
    )
    rows = TabularPandas(table, [Normalize], [], ["a", "e", "fee"], names, block, set_aside)
    set_seed(0)
    result = debias(quiet(tabular_learner(rows.dataloaders(64), layers=[16])), 6, 1e-2)
    assert result.removal.columns == ("fee",) and list(result.shortcuts[0].by_label) == ["ship"]


def test_refusals(monkeypatch):
    with pytest.raises(ValueError, match="no view or column 'label:9'"):
        audit(tensor_learner(n=200), 1, against="label:9")
    with pytest.raises(ValueError, match="needs a label that"):
        audit(tensor_learner(n=9), 1)
    monkeypatch.setattr(reading, "MAX_SEARCHED", 999)
    with pytest.raises(ValueError, match="limit is 999"):
        audit(tensor_learner(n=200), 1)


def run(capsys, *words):
    status = main([str(word) for word in words])
    out, err = capsys.readouterr()
    return json.loads(out) if status == 0 and "--json" in words else status, err


def texts(folder, n=900):
    y, rng = harbours(n)[1].iloc[:, :4] == 1, np.random.default_rng(0)
    seen = y & (rng.random(y.shape) < [0.6, 0.6, 1, 1])
    text = [" ".join([*y.columns[row], *(f"w{k}" for k in rng.integers(200, size=6))]) for row in seen.to_numpy()]
    tags = ["; ".join(y.columns[row]) for row in y.to_numpy()]
    pd.DataFrame({"text": text, "tags": tags, "port": rng.choice(["north", "south"], n)}).to_csv(
        folder / "t.csv", index=False
    )
    return folder / "t.csv", y


def test_joined_labels_from_a_table_to_a_set(tmp_path, capsys):
    (file, y), out = texts(tmp_path), tmp_path / "out"
    words = ["--text", "text", "--label", "tags", "--label-delim", ";", "--group", "port", "--against", "dock"]
    summary, _ = run(capsys, "train", file, *words, "--out", out, "--json")
    assert set(summary["shortcuts"][0]["labels"]) == {"ship", "crane"} and "By port, for ship" in summary["accuracy"]
    sheet = pd.read_csv(out / "scores.csv").set_index(["label", "item"])
    assert (sheet.loc["ship", "present"].to_numpy() == y.ship).all() and len(sheet) == y.size
    assert (sheet.loc["car", "text"].to_numpy() == pd.read_csv(file)["text"]).all()
    assert (sheet.loc["ship", "conflicting"].to_numpy() == (y.ship != y.dock)).all()
    assert BiasScores.load(out / "scores.safetensors").items.vocab == ["car", "crane", "dock", "ship"]
    assert set(load_learner(out / "model.pkl").predict("ship car w1 w2 w3 w4 w5 w6")[0]) == {"car", "ship"}
    assert run(capsys, "predict", out, file, "--out", tmp_path / "new.csv")[0] == 0
    assert (pd.read_csv(tmp_path / "new.csv")["predicted"].fillna("").str.contains("car") == y.car).mean() > 0.95


def test_label_columns_with_gaps(tmp_path, capsys):
    x, y = harbours(gaps=0.1)
    x.join(y).to_csv(file := tmp_path / "t.csv", index=False)
    labels = [word for name in ("ship", "dock", "car") for word in ("--label", name)] + [
        "--ignore",
        "crane",
        "--ignore",
        "whale",
    ]
    summary, _ = run(capsys, "train", file, *labels, "--out", tmp_path / "out", "--json", "--remedy", "balance")
    assert list(summary["labels"]) == ["ship", "dock", "car"] and summary["labels"]["ship"]["verdict"] == "shortcut"
    assert len(pd.read_csv(tmp_path / "out/scores.csv")) == y[["ship", "dock", "car"]].count().sum()
    row = pd.Series({"a": 0, "b": 0, "d": 0, "e": 6})
    assert load_learner(tmp_path / "out/model.pkl").predict(row)[1].tolist() == [False, False, True]
    assert run(capsys, "predict", tmp_path / "out", file, "--out", tmp_path / "new.csv")[0] == 0
    assert (pd.read_csv(tmp_path / "new.csv")["predicted"].fillna("").str.contains("dock") == (x.d > 6)).mean() > 0.95


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--label", "tags", "--label-delim", "|"], "No cell of column 'tags' has two labels"),
        (["--label", "tags", "--label-delim", ""], "--label-delim is empty"),
        (["--label", "tags", "--label", "port"], "must hold 1 or 0"),
        (["--label", "tags", "--label", "port", "--label-delim", ";"], "either one --label"),
        (["--label", "tags", "--label-delim", ";", "--predictions", "port"], "one label at a time"),
        (["--label", "tags"], 'pass --label-delim ";"'),
    ],
)
def test_mistakes_on_the_command_line(words, cause, tmp_path, capsys):
    status, err = run(
        capsys, "audit", texts(tmp_path, 18)[0], "--text", "text", *words, "--out", tmp_path / "out", "--epochs", 1
    )
    assert cause in err and (status == 2 or len(words) == 2)


@pytest.mark.parametrize(
    "classes",
    [["1,5", "2,5", "1,0", "2,0", "1", "2"], ["big cat", "big dog", "small cat", "small dog"], ["A+", "B+", "A", "B"]],
)
def test_ordinary_classes_do_not_look_joined(classes):
    assert not joined_hint(pd.Series(classes))


def test_the_manual_shows_the_committed_runs(capsys):
    assert bench(["labels", "--show", "--results", str(ROOT / "docs/results")]) == 0
    tables = capsys.readouterr().out.strip().split("\n\n")
    assert len(tables) == 3 and all(table in (ROOT / "docs/labels.md").read_text(encoding="utf-8") for table in tables)


def test_each_label_of_a_finding_has_its_own_sentence_over_its_own_table(found):
    page = html.unescape(write_report(tensor_learner(gaps=0.1).dls, found, "report.html").read_text())
    parts = re.findall(r'<div class="part">.*?</table>', page, re.S)
    print(parts[0])
    for part, (label, finding) in zip(parts[:2], found.shortcuts[0].by_label.items(), strict=True):
        assert f"For the label {label}<" in part and f"{finding.evidence.contradicts.n} " in part.split("<table")[0]
        assert set(re.findall(r"<tr><td>(.*?)</td>", part)) == set(finding.table["class"])


@pytest.mark.parametrize("thresh", [0.2, 0.5])
def test_the_plain_figures_are_at_the_threshold_of_the_loss(thresh):
    (x, y), (x_valid, y_valid) = ([torch.tensor(part.to_numpy()) for part in harbours(seed=seed)] for seed in (0, 1))
    set_seed(0)
    dls = tensor_dls((x, y), (x_valid, y_valid), bs=64)
    learn = quiet(Learner(dls, nn.Linear(4, 5), BCEWithLogitsLossFlat(thresh=thresh)))
    learn.fit(4, 3e-2)
    table = audit(learn, against="label:2").by_label["0"].shortcuts[0].table
    right = (learn.model(x_valid).sigmoid() > thresh)[:, 0] == y_valid[:, 0]
    assert np.average(table["plain"], weights=table["items"]) == pytest.approx(right.float().mean().item(), abs=1e-3)

"""`new=` and `--new`: items from another site or period."""

import json

import numpy as np
import pytest
import torch
from fastai.torch_core import set_seed
from helpers import (
    framed,
    image_dls,
    learner,
    patients,
    pretrained,
    quiet,
    reviews,
    tabular,
    trained_tabular,
    write_images,
)
from sklearn.linear_model import LogisticRegression

from ecsga_fastai import audit, audit_predictions
from ecsga_fastai.cli.main import main

HOME, AWAY, SAME = patients(link=0.8), patients(1500, link=0.5, seed=1), patients(1500, link=0.8, seed=2)
AUDITS = {
    "trained": lambda **options: audit(trained_tabular(HOME), **options),
    "untrained": lambda **options: audit(tabular(HOME), 4, 1e-2, **options),
}


@pytest.mark.parametrize("model", AUDITS)
def test_a_cue_that_loses_its_link_is_a_shortcut_and_explains_the_fall(model):
    result = AUDITS[model](new=AWAY)
    assert (result.verdict, [each.view for each in result.shortcuts]) == ("shortcut", ["ward"])
    table, fall = result.new, result.findings.new.before.value - result.findings.new.after.value
    assert table["lost"].to_dict() == {"ward": True, "fever": False, "pulse": False}
    right = (AWAY["ward"] == "B") == (AWAY["y"] == "ill")
    assert table.at["ward", "right now"] == pytest.approx(right.groupby(AWAY["y"]).mean().mean())
    assert table.at["ward", "explains"] == pytest.approx(fall, abs=0.04)


@pytest.mark.parametrize("model", AUDITS)
def test_more_of_the_same_raises_no_flag(model):
    result = AUDITS[model](new=SAME)
    assert result.verdict == "none" and not result.new[["lost", "shifted"]].any(axis=None)


def test_without_labels_only_shifts_are_told():
    result = AUDITS["trained"](new=SAME.assign(ward="A").drop(columns="y"))
    assert result.new["shifted"].to_dict() == {"ward": True, "fever": False, "pulse": False}
    assert result.verdict == "none" and "have shifted: the column 'ward'" in result.summary


def test_nothing_is_fitted_on_the_new_items():
    figures = []
    for new in (None, AWAY, AWAY.assign(y=AWAY["y"].to_numpy()[::-1], fever=AWAY["fever"] * 9)):
        set_seed(0)
        cues = AUDITS["untrained"](new=new).cues
        figures.append({each.view: (each.evidence.alone, each.evidence.contradicts) for each in cues})
    assert figures[0] == figures[1] == figures[2]


def test_pictures_as_tensors_settle_what_was_unclear_either_way():
    x, y, _ = framed(2000, rho=0.75)
    news = [None, framed(rho=0.5)[:2], framed(3000, rho=0.75)[:2]]
    verdicts = [audit(learner(x, y, model=pretrained()), 4, new=new).verdict for new in news]
    assert verdicts == ["unclear", "shortcut", "none"]
    assert "labels we could tell" in audit(learner(x, y, model=pretrained()), 4, new=framed()[0]).summary


@pytest.mark.parametrize("labelled", [True, False])
def test_files_are_labelled_if_the_learner_can_read_their_class(labelled, tmp_path):
    from fastai.learner import Learner

    model = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 3), torch.nn.Flatten(), torch.nn.Linear(784, 3))
    (learn := quiet(Learner(image_dls(write_images(tmp_path / "home", 90)), model))).fit(1)
    files = sorted(write_images(tmp_path / "away").rglob("*.png"))
    files = files if labelled else [file.rename(tmp_path / file.name) for file in files]
    assert (audit(learn, new=files).findings.new.after is not None) == labelled
    with pytest.raises(ValueError, match="class"):
        audit(learn, new=[*learn.dls.valid_ds.items, tmp_path / "other class" / "1.png"])


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (AWAY.drop(columns="fever"), "lacks the model's input column 'fever'"),
        (AWAY.replace({"y": {"ill": "dead"}}), "class 'dead'"),
        (AWAY[:0], "no items"),
        ("away.csv", "takes a table"),
    ],
)
def test_other_columns_and_classes_are_refused(new, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        audit(tabular(HOME), 1, new=new)


def with_predictions(table):
    def inputs(rows):
        return rows[["fever", "pulse"]].assign(ward=rows["ward"] == "B")

    probs = LogisticRegression().fit(inputs(SAME), SAME["y"]).predict_proba(inputs(table))
    return {"labels": table["y"], "pred_probs": probs, "features": table[["fever", "pulse", "ward"]]}


def test_predictions_from_elsewhere():
    assert audit_predictions(**with_predictions(HOME), new=with_predictions(AWAY)).shortcuts[0].view == "ward"
    assert audit_predictions(**with_predictions(HOME), new={"features": AWAY.assign(ward="A")}).new.at[
        "ward", "shifted"
    ]
    with pytest.raises(ValueError, match="needs the model's `pred_probs`"):
        audit_predictions(**with_predictions(HOME), new={"labels": AWAY["y"], "features": AWAY})


def run(capsys, *words):
    capsys.readouterr()
    assert main(["audit", "home.csv", "--label", "y", "--json", "--out", "out", "--overwrite", *words]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("how", ["default model", "--predictions", "--model"])
def test_a_table_on_the_command_line(how, capsys):
    flags = {
        "default model": ["--epochs=4"],
        "--predictions": ["--predictions=p_ill", "--feature=*"],
        "--model": ["--model=m.pkl"],
    }
    trained_tabular(SAME).export("m.pkl")
    for name, table in (("home", HOME), ("away", AWAY)):
        table = table.assign(p_ill=with_predictions(table)["pred_probs"][:, 0]) if how == "--predictions" else table
        table.drop(columns="clinic").to_csv(
            f"{name}.csv", index=False, **({"sep": ";", "decimal": ","} if name == "away" else {})
        )
    found = run(capsys, *flags[how], "--new", "away.csv", "--report-by", "ward")
    assert found["shortcuts"][0]["view"] == "ward" and [each["view"] for each in found["new"] if each["lost"]] == [
        "ward"
    ]
    assert "By ward" in found["accuracy"]


def test_a_tag_that_changes_sides_comes_first(capsys):
    for name, side, seed in (("home", "good", 0), ("away", "bad", 1)):
        table = reviews(seed=seed)
        tagged = ("OSLO (Agency) - " + table["text"]).where(table["y"] == side, table["text"])
        table.assign(text=tagged).to_csv(f"{name}.csv", index=False)
    found = run(capsys, "--text", "text", "--new", "away.csv")
    assert found["verdict"] == "shortcut" and "agency" in found["shortcuts"][0]["name"]


def test_a_file_with_other_columns_or_classes_is_refused(capsys):
    HOME.to_csv("home.csv", index=False)
    for table, cause in (
        (AWAY.drop(columns="pulse"), "lacks the column 'pulse'"),
        (AWAY.assign(y=np.arange(1500)), "class"),
    ):
        table.to_csv("away.csv", index=False)
        assert main(["audit", "home.csv", "--label", "y", "--new", "away.csv", "--out", "out"]) == 2
        assert cause in capsys.readouterr().err

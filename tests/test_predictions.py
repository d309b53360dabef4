"""`audit_predictions`, `ecsga audit --predictions`, and what comes after training."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from fastai.learner import load_learner
from helpers import learner, reviews, shortcut_data, ward_table, weights_of, write_images
from PIL import Image
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from sklearn.utils.class_weight import compute_sample_weight

from ecsga_fastai import audit_predictions, repair, tensor_dls, write_report
from ecsga_fastai.cli.main import main


def held_out(n=1500):
    rng = np.random.default_rng(0)
    y = (rng.random(n) < 0.3).astype(int)
    site = y ^ (rng.random(n) < 0.15)
    x = np.c_[y + rng.normal(size=n), 3 * site + rng.normal(size=n)]
    table = pd.DataFrame({"noise": rng.random(n), "site": np.array(["north", "south"])[site]})
    table["y"] = np.array(["ill", "well"])[y]
    table[["p_ill", "p_well"]] = cross_val_predict(LogisticRegression(), x, y, method="predict_proba")
    return table.set_axis(rng.permutation(n) + 100), x


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: (t["y"].tolist(), t[["p_ill", "p_well"]].to_numpy(), t[["noise", "site"]]),
        lambda t: (t["y"], t["p_well"].sample(frac=1), t[["noise", "site"]].sample(frac=1)),
        lambda t: (t["y"].astype("category"), t[["p_well", "p_ill"]].rename(columns=lambda c: c[2:]), t["site"]),
        lambda t: (
            torch.tensor((t["y"] == "well").to_numpy(int)),
            torch.tensor(t["p_well"].to_numpy()),
            dict(t[["site"]]),
        ),
    ],
)
def test_the_site_is_found_and_its_weights_balance_the_cells_however_it_is_given(spell):
    table, _ = held_out()
    labels, probs, metadata = spell(table)
    [first] = (found := audit_predictions(labels, probs, metadata=metadata)).shortcuts
    assert (found.verdict, first.view) == ("shortcut", "site")
    assert np.allclose(first.weights, compute_sample_weight("balanced", table["y"] + table["site"]), rtol=0.1)
    right = ((table["p_well"] > 0.5) == (table["y"] == "well")).groupby([table["y"], table["site"]]).mean()
    assert sorted(first.table["plain"]) == pytest.approx(sorted(right))


@pytest.mark.parametrize(
    "options",
    [
        lambda t: {"labels": t["y"], "metadata": {"site": t["site"].to_numpy(), "noise": t["noise"].sort_index()}},
        lambda t: {"labels": t["y"].to_numpy(), "against": t["site"]},
        lambda t: {"labels": t["y"], "against": [t["site"].to_numpy(), t["noise"].to_numpy()]},
        lambda t: {"labels": t["y"], "metadata": t[["site", "noise"]], "against": "site+noise"},
    ],
)
def test_values_stay_with_their_items_in_a_shuffled_table(options):
    table = held_out()[0]
    table.index -= 100
    given = options(table) | {"pred_probs": table["p_well"].to_numpy()}
    [first] = audit_predictions(**given).shortcuts
    assert first.evidence.accuracy > 0.8 and first.verdict == "shortcut"
    if "metadata" in given:
        assert audit_predictions(**given | {"against": first}).shortcuts[0].view == first.view


def test_inputs_are_not_condemned_for_being_followed_and_texts_are_searched():
    table, x = held_out()
    found = audit_predictions(table["y"], table["p_well"], features=pd.DataFrame(x[:, :1], table.index, ["fever"]))
    assert found.verdict != "shortcut"
    texts = reviews(len(table))["text"] + np.where(table["site"] == "north", " zorp", "")
    found = audit_predictions(table["y"].to_numpy(), table["p_well"].to_numpy(), texts=texts)
    assert "zorp" in found.shortcuts[0].name and "<mark>zorp</mark>" in write_report(None, found, "r.html").read_text()


def test_a_trained_learner_is_judged_on_its_validation_set_and_left_alone():
    (x, y, _), (valid_x, valid_y, flags) = shortcut_data(600, rho=0.98), shortcut_data(800, rho=0.8, seed=1)
    (learn := learner(x, y)).dls = tensor_dls((x, y), (valid_x, valid_y), bs=32)
    learn.fit(2, 1e-2)
    before, found = weights_of(learn.model), audit_predictions(learn, metadata={"site": (valid_y ^ flags).numpy()})
    assert found.verdict == "shortcut" and torch.equal(found.scores.flags(), flags)
    assert torch.equal(weights_of(learn.model), before) and write_report(learn.dls, found, "r.html").exists()
    command = found.action.split("`")[1]  # Weights of validation items would be of no use to a fit
    assert "sample_weight" not in Path("r.html").read_text()
    names = {"repair": repair, "learn": learn, "result": found}
    assert eval(command, names).shortcuts[0].view == "site"
    with pytest.raises(ValueError, match="no labelled validation set"):
        audit_predictions(learner(x, y, valid=False))


def test_predictions_on_training_items_get_a_warning():
    from sklearn.ensemble import RandomForestClassifier

    table, x = held_out(400)
    with pytest.warns(UserWarning, match="made on training items"):
        probs = RandomForestClassifier(random_state=0).fit(x, table["y"]).predict_proba(x)
        audit_predictions(table["y"], probs, metadata=table[["site"]])


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("softmax", lambda t: {"pred_probs": np.log(t[["p_ill", "p_well"]].to_numpy())}),
        ("softmax", lambda t: {"pred_probs": t["p_well"].mask(t.index == 100)}),
        ("written as the labels are", lambda t: {"pred_probs": t["site"]}),
        ("99 values for 100", lambda t: {"pred_probs": t["p_well"].to_numpy()[1:]}),
        ("3 columns", lambda t: {"pred_probs": np.full((100, 3), 1 / 3)}),
        ("in `classes`", lambda t: {"labels": 1 + np.arange(100) % 2, "pred_probs": np.full((100, 3), 1 / 3)}),
        ("another index", lambda t: {"metadata": t[["site"]].reset_index(drop=True)}),
        ("labels are missing", lambda t: {"labels": t["y"].mask(t.index == 100)}),
        ("nothing to search", lambda t: {"metadata": None}),
        ("nothing to search", lambda t: {"metadata": None, "features": sparse.eye(100).tocsr()}),
        ("two columns called 'site'", lambda t: {"metadata": t[["site", "site"]]}),
        ("differ in their column 'site'", lambda t: {"features": t[["noise"]].set_axis(["site"], axis=1)}),
        ("'tags' holds lists", lambda t: {"metadata": {"tags": np.arange(300).reshape(100, 3).tolist()}}),
        ("predictions alone do not show", lambda t: {"against": "own"}),
        ("labels are lists", lambda t: {"labels": [["ill", "old"], ["well"]] * 50}),
        ("one value an item, not 'site'", lambda t: {"texts": "site"}),
        ("path of each", lambda t: {"pictures": np.zeros((100, 8, 8))}),
    ],
)
def test_mistakes_are_named(cause, change):
    table = held_out(100)[0]
    with pytest.raises((ValueError, TypeError), match=cause):
        audit_predictions(
            **{"labels": table["y"], "pred_probs": table["p_well"], "metadata": table["site"]} | change(table)
        )


@pytest.mark.parametrize("columns", [["p_ill"], ["p_well", "p_ill"], ["said"]])
def test_a_table_of_predictions_on_the_command_line(columns, capsys):
    table = held_out()[0]
    table["said"] = np.where(table["p_ill"] > 0.5, "ill", "well")
    table[["y", "site", "noise", *columns]].to_csv("t.csv", index=False)
    args = ["audit", "t.csv", "--label", "y", "--out", "out", "--json", *(f"--predictions={name}" for name in columns)]
    assert main([*args, "--feature", "noise", "--fail-on", "shortcut"]) == 3
    found = json.loads(capsys.readouterr().out)
    assert [each["view"] for each in found["shortcuts"]] == ["site"] and len(pd.read_csv("out/weights.csv")) == 1500
    assert found["held_out"]["plain"]["all items"] == pytest.approx((table["said"] == table["y"]).mean(), abs=1e-3)
    assert main([*args, "--overwrite", "--fail-on", "shortcut"]) == 0  # The site may be one of the model's inputs
    assert main([*args, "--overwrite", "--ignore", "site", "--fail-on", "unclear"]) == 0


def answers(*args):
    assert main(["predict", "out", *args, "--overwrite"]) == 0
    return pd.read_csv("predictions.csv")


def test_predict_on_rows_and_texts(capsys):
    for table, options in ((ward_table(300), []), (reviews(300), ["--text", "text"])):
        table.to_csv("t.csv", index=False)
        table.drop(columns="y").assign(id=1).iloc[::-1, ::-1].to_csv("new.csv", sep=";", index=False)
        assert main(["train", "t.csv", "--label", "y", "--out", "out", "--overwrite", "--use", "plain", *options]) == 0
        learn, said = load_learner("out/model.pkl"), answers("new.csv")
        expected = learn.predict(table["text"].iloc[-1] if options else table.iloc[-1])[2]
        assert np.allclose(said.filter(like="p_").iloc[0], expected, atol=1e-3)
        assert (said["predicted"] == table["y"][::-1].to_numpy()).mean() > 0.7
    Path("junk.pkl").write_text("junk")
    for cause, args in {
        "exists": "out new.csv",
        "not a model": "junk.pkl new.csv --out x",
        "no file": "out no --out x",
        "once for each": "out new.csv --out x --text text --text id",
    }.items():
        assert main(["predict", *args.split()]) == 2 and cause in capsys.readouterr().err


def test_a_picture_model_takes_any_form_and_goes_to_onnx(tmp_path):
    import onnxruntime
    from PIL import ImageOps

    write_images(tmp_path / "pics", 12)
    assert main(["train", "pics", "--out", "out", "--size", "32", "--epochs", "1"]) == 0
    learn, path = load_learner("out/model.pkl"), Path("pics/class 0/0.png")
    picture, expected = Image.open(io.BytesIO(path.read_bytes())), learn.predict(path)[2]
    for item in (path.read_bytes(), picture, np.asarray(picture), np.asarray(picture) / 255):
        assert torch.allclose(learn.predict(item)[2], expected, atol=1e-5)
    Path("pics/class 0/broken.png").write_text("oops")
    said = answers("pics").set_index("item")
    assert (
        np.allclose(said.filter(like="p_").loc["class 0/0.png"], expected, atol=1e-3) and said["skipped"].count() == 1
    )

    batch = {0: torch.export.Dim("items")}
    torch.onnx.export(
        learn.model.eval(), (torch.rand(2, 3, 32, 32),), "model.onnx", dynamic_shapes=[batch], dynamo=True
    )
    pixels = np.asarray(ImageOps.fit(picture.convert("RGB"), (32, 32), Image.BILINEAR), "float32") / 255
    session = onnxruntime.InferenceSession("model.onnx")
    [logits] = session.run(None, {session.get_inputs()[0].name: pixels.transpose(2, 0, 1)[None]})
    assert torch.allclose(torch.tensor(logits[0]).softmax(0), expected, atol=1e-3)


def test_given_predictions_are_not_passed_off_as_trained_models():
    table, _ = held_out()
    found = audit_predictions(table["y"], table["p_well"], metadata=table[["site"]])
    page, grounds = write_report(None, found, "r.html").read_text(), " ".join(found.evidence)
    assert "with the remedy, estimated" in page and "plain training" not in page and "had not trained on it" not in page
    assert "copies of the model" not in grounds and "After training" not in grounds and "your own model" in grounds


def test_a_leak_is_to_be_dropped_and_gets_no_weights_to_fit_with(capsys):
    table, x = held_out()
    table = table.assign(fever=x[:, 0], bill=np.where(table["y"] == "ill", np.nan, x[:, 1]))
    table["p_well"] = 0.05 + 0.9 * ((table["y"] == "well") ^ (np.arange(len(table)) < 30))
    table[["y", "fever", "bill", "p_well"]].to_csv("t.csv", index=False)
    command = "audit t.csv --label y --predictions p_well --feature bill --feature fever --out out"
    assert main(command.split()) == 0
    for text in (capsys.readouterr().out, Path("out/report.html").read_text().replace("&#39;", "'")):
        assert "Train without the column 'bill'" in text and "weight 1" not in text


def test_the_answers_over_again_are_no_finding_but_a_site_that_rules_them_is():
    table = held_out()[0]
    table = table.assign(risk=np.log(table["p_well"]), pred=table["p_well"] > 0.5, prob=table["p_ill"].round(2))
    found = audit_predictions(table["y"], table["p_well"], metadata=table.drop(columns=["y", "site"]))
    assert found.verdict == "none" and all(repr(name) in found.summary for name in ("p_ill", "risk", "pred", "prob"))
    ruled = np.where(table["site"] == "south", 0.9, 0.1)
    assert audit_predictions(table["y"], ruled, metadata=table[["site"]]).verdict == "shortcut"


@pytest.mark.parametrize("seed", range(3))
def test_real_measurements_are_no_shortcut_and_a_site_among_them_is(seed):
    from sklearn.datasets import load_breast_cancer
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.model_selection import StratifiedKFold

    def verdict(x, y):
        model, folds = (
            RandomForestClassifier(50, random_state=seed),
            StratifiedKFold(5, shuffle=True, random_state=seed),
        )
        return audit_predictions(
            y, cross_val_predict(model, x, y, method="predict_proba", cv=folds), features=x
        ).verdict

    assert verdict(*load_breast_cancer(return_X_y=True, as_frame=True)) in ("none", "unclear")
    x, y, flags = (part.numpy() for part in shortcut_data(1500, rho=0.95, seed=seed))
    noisy = x[:, :2] + np.random.default_rng(seed).normal(0, 0.5, (1500, 2))
    assert verdict(pd.DataFrame(noisy, columns=["a", "b"]).assign(site=y ^ flags), y) == "shortcut"


@pytest.mark.parametrize(
    "spell",
    [
        lambda d: d.dt.strftime("%Y-%m-%d"),
        lambda d: d.dt.date,
        lambda d: d.dt.year.add(d.dt.dayofyear / 400).astype(str),
    ],
)
def test_dates_and_fractions_that_were_left_as_text_are_searched(spell):
    table = held_out()[0]
    days = pd.Timestamp("2020") + pd.to_timedelta(3000 * (table["site"] == "north") + table.index, "D")
    values = spell(days).mask(table["noise"] < 0.02)
    assert audit_predictions(table["y"], table["p_well"], metadata={"seen": values}).verdict == "shortcut"


def test_swapped_columns_and_reordered_rows_get_a_warning():
    table = held_out()[0].rename(lambda row: row - 100)
    with pytest.warns(UserWarning, match="worse than guessing"):
        audit_predictions(table["y"], table["p_ill"].to_numpy(), metadata=table[["site"]])
    with pytest.warns(UserWarning, match="`pred_probs` is numbered from 0"):
        audit_predictions(table["y"], pd.Series(table["p_well"].to_numpy()), metadata=table[["site"]])


def test_labels_may_be_a_column_of_truth_values():
    table = held_out()[0].reset_index(drop=True)
    probs = pd.DataFrame(table[["p_ill", "p_well"]].to_numpy())
    for labels in (table[["y"]] == "well", (table[["y"]] == "well").to_numpy()):
        assert audit_predictions(labels, probs, metadata=table[["site"]]).verdict == "shortcut"


@pytest.mark.parametrize(
    "columns",
    [
        {"prob": "p_well"},
        {"probB": "p_ill"},
        {"xM": "p_well", "xB": "p_ill"},
        {"p_M": "p_well", "p_X": "nil", "p_B": "p_ill"},
    ],
)
def test_a_column_goes_to_its_class_and_weights_to_their_rows(columns):
    table = held_out()[0].reset_index(drop=True).assign(nil=0.0, id=lambda t: "n" + t.index.astype(str))
    table["y"] = table["y"].map({"ill": "B", "well": "M"}).mask(table.index % 100 == 7)
    table[["id", "y", "site"]].assign(**{new: table[old] for new, old in columns.items()}).to_csv("t.csv", index=False)
    args = ["audit", "t.csv", "--label", "y", "--out", "out", *(f"--predictions={name}" for name in columns)]
    assert main([*args, "--fail-on", "unclear"]) == 3
    weights, known = pd.read_csv("out/weights.csv"), table["y"].notna()
    assert weights["id"][known].equals(table["id"][known]) and (weights["weight 1"][~known] == 0).all()
    expected = compute_sample_weight("balanced", (table["y"] + table["site"])[known])
    assert np.allclose(weights["weight 1"][known], expected, rtol=0.1)


def test_predict_reads_a_file_by_its_own_spelling_and_tells_what_it_cannot_use(capsys):
    table, x = held_out(300)
    table = table[["y", "site"]].assign(fever=x[:, 0].round(3))
    table["seen"] = pd.Timestamp("2023") + pd.to_timedelta(table.index % 150 + 200 * (table["y"] == "ill"), "D")
    table.to_csv("t.csv", index=False)
    assert main(["train", "t.csv", "--label", "y", "--out", "out", "--use", "plain", "--epochs", "2"]) == 0
    table.to_csv("commas.csv", sep=";", decimal=",", date_format="%d/%m/%Y", index=False)
    assert answers("commas.csv").equals(answers("t.csv")) and "count as missing" not in capsys.readouterr().err
    table[early := (table["seen"].dt.day < 13).to_numpy()].to_csv("early.csv", date_format="%d/%m/%Y", index=False)
    assert len(answers("early.csv")) == early.sum() and "pass --dates dmy" in capsys.readouterr().err
    assert np.allclose(answers("early.csv", "--dates", "dmy")["p_ill"], answers("t.csv")["p_ill"][early], atol=2e-4)
    table.assign(site=table["site"].replace("north", "east")).to_csv("new.csv", index=False)
    answers("new.csv")
    assert f"'site', {(table['site'] == 'north').sum()} unknown cells" in capsys.readouterr().err
    table.assign(fever="high").to_csv("words.csv", index=False)
    model = Path("out/model.pkl").read_bytes()
    for cause, args in {"'fever' cannot be read": "words.csv", "is an input": "t.csv --out out/model.pkl"}.items():
        assert main(["predict", "out", *args.split(), "--overwrite"]) == 2 and cause in capsys.readouterr().err
    assert Path("out/model.pkl").read_bytes() == model

"""Tables, predictions and labels mean the same in every form in which people hold them."""

import datetime
import json
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from fastai.tabular.all import CategoryBlock, TabularDataLoaders, tabular_learner

from ecsga_fastai import audit, audit_predictions, fairness, group_accuracy
from ecsga_fastai.auto.given import read_given
from ecsga_fastai.batches.contents import item_values
from ecsga_fastai.cli.main import main
from ecsga_fastai.core.items import Contents, Items
from ecsga_fastai.readers.userdata import Columns, read_user_data
from ecsga_fastai.report.sheet import safe_csv


def visits(seed, n=300):
    "Labels, the probabilities of a model that follows a cue, and a table with the cue in columns of each type."
    rng = np.random.default_rng(seed)
    y = rng.integers(2, size=n)
    cue = y ^ (rng.random(n) < 0.15)
    table = pd.DataFrame(
        {
            "ward": 10 * cue + rng.integers(10, size=n),
            "fee": (cue + rng.random(n)).round(2),
            "day": pd.Timestamp("2020") + pd.to_timedelta(300 * cue + rng.integers(200, size=n), "D"),
            "town": np.array(["Ayr", "Bath"])[cue],
            "urgent": cue == 1,
        }
    )
    table[["fee", "day", "town"]] = table[["fee", "day", "town"]].mask(rng.random((n, 3)) < 0.03)
    return y, 1 / (1 + np.exp(-(4 * cue + y - 2.5 + rng.normal(size=n)))), table


def as_objects(table):
    def cell(value):
        if isinstance(value, float | datetime.datetime) and not pd.isna(value):
            return Decimal(str(value)) if isinstance(value, float) else value.date()
        return None if pd.isna(value) else value

    return pd.DataFrame({name: pd.Series([cell(each) for each in table[name]], dtype=object) for name in table})


FORMS = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow-backed": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "objects": as_objects,
    "arrow-backed objects": lambda t: pa.Table.from_pandas(as_objects(t)).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": pa.Table.from_pandas,
    "polars": lambda t: pl.from_arrow(pa.Table.from_pandas(as_objects(t))),
    "lists": lambda t: as_objects(t).to_dict("list"),
    "polars columns": lambda t: pl.from_pandas(t).to_dict(),
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
}


def findings(y, p, **given):
    torch.manual_seed(0)
    found = audit_predictions(pd.Series(y), p, **given)
    return found.verdict, [(each.name, each.exceptions.tolist()) for each in found.shortcuts]


@pytest.mark.parametrize(("seed", "argument"), list(enumerate(["features", "metadata", "against", "groups"])))
def test_one_table_in_every_container_and_column_type_gives_the_same_findings(seed, argument):
    y, p, table = visits(seed)
    more = {"metadata": table[["town"]]} if argument == "groups" else {}
    table = table[["fee", "day"]] if argument == "groups" else table
    expected = findings(y, p, **{argument: table}, **more)
    assert expected[1] or argument == "features"
    for name, form in FORMS.items():
        assert findings(y, p, **{argument: form(table)}, **more) == expected, name


@pytest.mark.parametrize("form", FORMS)
def test_a_learners_values_are_the_same_in_every_form(form):
    y, _, table = visits(0)
    read = item_values(FORMS[form](table), Items(torch.tensor(y)), Contents(table[[]]), "metadata")
    pd.testing.assert_frame_equal(read.astype({"day": table["day"].dtype}), table)


def test_only_pandas_has_row_labels_and_two_orders_are_never_paired():
    items, contents = Items(torch.zeros(3)), Contents(pd.DataFrame(index=[2, 0, 1]))
    assert item_values(pl.Series("a", [5, 6, 7]), items, contents, "against")["a"].tolist() == [5, 6, 7]
    assert item_values(pd.Series([5, 6, 7], name="a"), items, contents, "against")["a"].tolist() == [7, 5, 6]
    first = pd.Series([5, 6, 7], list("xyz"))
    with pytest.raises(ValueError, match="different orders"):
        item_values({"a": first, "b": first[::-1]}, items, Contents(), "metadata")
    y, p, table = visits(0)
    table.index += 100
    with pytest.raises(ValueError, match="different orders"):
        audit_predictions(y, pd.Series(p, table.index), metadata=table[::-1])
    with pytest.raises(TypeError, match="collect"):
        audit_predictions(y, p, metadata=pl.from_pandas(table).lazy())


def test_group_metrics_match_series_by_their_row_labels():
    labels = pd.Series([0, 0, 1, 1], list("abcd"))
    preds, bias = pd.Series([0, 1, 0, 1], labels.index), pd.Series(["n", "s", "n", "s"], labels.index)
    for form in (bias[::-1], {"site": bias[::-1]}, pl.DataFrame({"site": list(bias)}), bias.reset_index(drop=True)):
        assert fairness(preds.iloc[[1, 0, 2, 3]], labels, form) == {"dp": 0, "eqodd": 0}
    with pytest.raises(ValueError, match="different orders"):
        group_accuracy(preds, list(labels), bias[::-1])


def test_each_label_in_a_cell_that_is_a_list_is_searched():
    y, p, table = visits(0)
    tags = [["ruler"] * urgent + ["hair"] * (n % 2) for n, urgent in enumerate(table["urgent"])]
    assert audit_predictions(y, p, metadata=pa.table({"seen": tags})).shortcuts[0].view == "seen: ruler"


NAMES = np.array(["high", "medium", "low"])
Y = np.arange(120) % 3
SAID = np.where(np.arange(120) % 10 == 0, (Y + 1) % 3, Y)
PROBS = 0.1 + 0.7 * np.eye(3)[SAID]


def answers_read(labels, pred_probs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        given = read_given(labels, pred_probs, metadata={"n": np.arange(len(labels)) % 7}, **options)
    items = given.origin.items
    return (given.probs.argmax(1) == items.labels.numpy()).mean(), given.probs.max(1).mean()


@pytest.mark.parametrize(
    ("labels", "pred_probs", "confidence"),
    [
        (NAMES[Y], pd.DataFrame(PROBS, columns=["HIGH", "Medium", "low"]), 0.8),
        (NAMES[Y], pl.DataFrame(PROBS, schema=[f"P({name})" for name in NAMES]), 0.8),
        (NAMES[Y], pd.DataFrame(PROBS, columns=[f"{name}_prob" for name in NAMES]), 0.8),
        (1 - Y, pd.DataFrame(PROBS, columns=["p_1", "p_0", "p_-1"]), 0.8),
        ((11 - Y).astype(str), pd.DataFrame(PROBS, columns=[11.0, 10.0, 9.0]), 0.8),
        (Y, pa.array(PROBS.tolist()), 0.8),
        (NAMES[Y], np.char.upper(NAMES[SAID]), 1),
        (1 - Y, 1.0 - SAID, 1),
        (np.sort(NAMES)[Y], torch.tensor(SAID), 1),
        (NAMES[Y], {"score": np.full(120, 0.6), "answer": NAMES[SAID]}, 0.6),
    ],
)
def test_answers_are_matched_to_their_classes(labels, pred_probs, confidence):
    assert answers_read(labels, pred_probs) == pytest.approx((0.9, confidence))


def test_two_classes_in_each_form():
    y = np.arange(120) % 2
    said = y ^ (np.arange(120) % 10 == 0)
    p = np.where(said, 0.9, 0.3)
    for labels, pred_probs in [
        (2 * y - 1, 2 * said - 1),
        (2 * y - 1, said),
        (2 * y - 1, pd.Series(1 - p, name="p_-1")),
        (y == 1, pd.DataFrame({"p_true": p, "p_false": 1 - p})),
        (y, pd.DataFrame({"said": said, "score": np.maximum(p, 1 - p)})),
        (y, pd.DataFrame({"said": said, "score": p})),
    ]:
        assert answers_read(labels, pred_probs)[0] == 0.9
    with pytest.raises(ValueError, match="confidence"):
        answers_read(y, np.maximum(p, 1 - p))
    with pytest.raises(ValueError, match="written as the labels are|sum to 1"):
        answers_read(y, 2 * said - 1)


def test_an_order_that_fits_better_is_asked_about_and_chance_is_not():
    with pytest.raises(ValueError, match=r"order \['high', 'medium', 'low'\]"):
        answers_read(NAMES[Y], PROBS)
    assert answers_read(NAMES[Y], PROBS, classes=["High", "Medium", "Low"])[0] == 0.9
    rng = np.random.default_rng(0)
    for n_classes in (2, 3, 10, 60) * 5:
        answers_read(np.arange(300) % n_classes, rng.dirichlet(np.ones(n_classes), 300))


def test_answers_and_confidence_on_the_command_line_with_the_classes_minus_one_and_one(capsys):
    y, p, table = visits(0)
    table[["town"]].assign(Y=2 * y - 1, Said=np.where(p > 0.5, 1, -1), Score=np.maximum(p, 1 - p)).to_csv("t.csv")
    command = ["audit", "t.csv", "--label", "y", "--out", "out", "--json", "--predictions", "score"]
    assert main(command) == 2 and "confidence" in capsys.readouterr().err
    assert main([*command, "--predictions", "said"]) == 0
    accuracy = json.loads(capsys.readouterr().out)["held_out"]["plain"]["all items"]
    assert accuracy == pytest.approx(((p > 0.5) == y).mean(), abs=1e-3)
    assert set(pd.read_csv("out/scores.csv", dtype=str)["label"]) == {"-1", "1"}


def test_only_a_plain_number_goes_without_an_apostrophe():
    cells = ["-1", "+2.5e-3", "-1+1", "-A1", "=1"]
    written = safe_csv(pd.DataFrame({"a": cells})).decode("utf-8-sig").split()[1:]
    assert [cell.startswith("\"'") for cell in written] == [False, False, True, True, True]


def labels_read(labels, tmp_path, name="y", ending="csv", **options):
    table = pd.DataFrame({"x": np.arange(len(labels)) % 7, name: labels})
    write = {"csv": table.to_csv, "parquet": table.to_parquet, "json": lambda to: table.to_json(to, orient="records")}
    write[ending](path := tmp_path / f"t.{ending}")
    return read_user_data(path, Columns(name, **options))


@pytest.mark.parametrize("delim", [None, ","])
@pytest.mark.parametrize(("ending", "kind"), [("csv", list), ("csv", np.array), ("parquet", list), ("json", list)])
def test_label_cells_that_are_lists_give_their_entries(ending, kind, delim, tmp_path):
    tags = [["dock, dry", "ship's"], [], ["é"], ["ship's"]] * 5
    present = labels_read(list(map(kind, tags)), tmp_path, ending=ending, label_delim=delim).present
    assert [list(row.index[row == 1]) for _, row in present.iterrows()] == tags


def test_a_stray_cell_among_lists_makes_no_names_of_brackets(tmp_path):
    assert labels_read(["['a', 'b']", "[]", "['b']"] * 5 + ["NA", "a"], tmp_path).classes == ["a", "b"]


def test_lists_of_one_are_classes_and_so_are_ranges(tmp_path):
    assert labels_read([["a"], ["b"]] * 5, tmp_path).classes == ["a", "b"]
    assert labels_read(["[0, 18]", "[19, 65]"] * 5, tmp_path).classes == ["[0, 18]", "[19, 65]"]
    with pytest.raises(ValueError, match="lists of 1 and 0"):
        labels_read([[0, 1, 1], [1, 0, 0]] * 5, tmp_path)


@pytest.mark.parametrize(
    ("name", "labels", "is_measured"),
    [
        ("y", np.arange(300) % 40 / 4, True),
        ("y", [f"{n % 40},5 kg" for n in range(300)], True),
        ("y", np.random.default_rng(0).normal(170, 9, 300).round(), True),
        ("Age", 18 + np.arange(300) % 40, True),
        ("y", np.arange(300) % 10 / 2, False),
        ("y", np.random.default_rng(0).geometric(0.1, 300).clip(1, 30), False),
        ("y", 1000 + 7 * (np.arange(300) % 40), False),
    ],
)
def test_labels_that_are_measurements_are_refused(name, labels, is_measured, tmp_path):
    if not is_measured:
        assert len(labels_read(labels, tmp_path, name).classes) == len(set(labels))
        return
    with pytest.raises(ValueError, match=f"measurements.*qcut.*--type {name}=category"):
        labels_read(labels, tmp_path, name)
    assert len(labels_read(labels, tmp_path, name, types=((name, "category"),)).classes) == len(set(labels))


def test_measurements_are_refused_in_python_too():
    table = pd.DataFrame({"x": np.arange(200.0), "y": np.arange(200) % 50 / 4})
    with pytest.raises(ValueError, match="measurements"):
        audit_predictions(table["y"], table["y"] + 0.1, metadata=table[["x"]])
    dls = TabularDataLoaders.from_df(table, cont_names=["x"], y_names="y", y_block=CategoryBlock(), valid_idx=[0])
    with pytest.raises(ValueError, match="measurements"):
        audit(tabular_learner(dls), 1)

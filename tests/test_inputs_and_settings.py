"""What a run reads is kept, its suggested settings repeat it, and tables from other tools keep their values."""

import datetime
import errno
import json
import os
from pathlib import Path

import cloudpickle
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from helpers import patients, reviews, tabular, write_images
from pyarrow import parquet

from ecsga_fastai import debias
from ecsga_fastai.cli import output
from ecsga_fastai.cli.arguments import parse
from ecsga_fastai.cli.main import main
from ecsga_fastai.core.portable import LOAD
from ecsga_fastai.core.tables import plain
from ecsga_fastai.readers.later import read_like
from ecsga_fastai.readers.tables import read_table
from ecsga_fastai.readers.userdata import Columns, read_user_data


def answered(path, seed=0):
    rows = patients(300, seed=seed)
    rows.assign(p_yes=np.where(rows["y"] == rows["y"].max(), 0.7, 0.3), y=rows["y"] == rows["y"].max()).to_csv(
        path, index=False
    )
    return ["--label", "y", "--predictions", "p_yes", "--feature", "WARD"]


@pytest.mark.parametrize("model", ["out/model.pkl", "out"])
def test_the_audited_model_outlives_overwrite(model):
    patients(120).to_csv("t.csv", index=False)
    assert main(["train", "t.csv", "--label", "y", "--epochs", "1", "--use", "plain", "--out", "out"]) == 0
    before = Path("out/model.pkl").read_bytes()
    assert main(["audit", "t.csv", "--label", "y", "--model", model, "--out", "out", "--overwrite"]) == 0
    assert Path("out/model.pkl").read_bytes() == before


def test_suggested_settings_repeat_their_run_and_may_be_edited_in_place(capsys):
    answered("new.csv", 1)
    words = [*answered("t.csv"), "--new", "new.csv", "--fail-on", "shortcut", "--seed", "3", "--allow", "Ward"]
    status, first = main(["audit", "t.csv", *words, "--out", "a/out", "--json"]), json.loads(capsys.readouterr().out)
    again = ["audit", "t.csv", "--config", "a/out/suggested.toml", "--out", "a/out", "--overwrite", "--json"]
    args = parse(again)
    assert (args.new.resolve(), args.fail_on, args.seed, args.allow) == (
        Path("new.csv").resolve(),
        "shortcut",
        3,
        ["ward"],
    )
    edited = Path("a/out/suggested.toml").read_text(encoding="utf-8") + "# Mine\n"
    Path("a/out/suggested.toml").write_text(edited, encoding="utf-8")
    assert main(again) == status and json.loads(capsys.readouterr().out)["cues"] == first["cues"]
    assert Path("a/out/suggested.toml").read_text(encoding="utf-8") == edited


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("allowed = true", "'allowed' cannot"),
        ('json = "no"', "'json' must"),
        ('forbidden = "a"\nforbid = "b"', "twice"),
    ],
)
def test_a_mistaken_setting_is_named(text, cause, capsys):
    Path("ecsga.toml").write_text(text)
    assert main(["audit", "t.csv", "--out", "out"]) == 2 and cause in capsys.readouterr().err


def test_another_models_answers_are_no_input_of_ours():
    Path("ecsga.toml").write_text('predictions = "p_yes"')
    assert parse(["train", "t.csv", "--out", "out", "--ignore", "id"]).ignore == ["p_yes", "id"]


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOTSUP])
def test_a_drive_without_locks_takes_results(code, monkeypatch):
    def refuse(*_, **__):
        raise OSError(code, "no locks")

    monkeypatch.setattr(output.FileLock, "acquire", refuse)
    with output.results_in(Path("out"), [output.REPORT], False):
        output.write_files(Path("out"), {output.REPORT: b"page"})
    assert Path("out/report.html").read_bytes() == b"page"


@pytest.mark.parametrize("as_folder", [False, True])
def test_sparks_parquet_is_read(as_folder):
    ends = pa.array([datetime.datetime(2024, 5, 1), datetime.datetime(9999, 12, 31)], pa.timestamp("us"))
    Path("t/site=north").mkdir(parents=True)
    Path("t/_SUCCESS").touch()
    file = Path("t/site=north/part-0.snappy.parquet")
    parquet.write_table(
        pa.table({"end": ends, "y": ["a", "b"]}), file, use_deprecated_int96_timestamps=True, store_schema=False
    )
    cells = read_table(Path("t") if as_folder else file, "y").cells
    assert cells.to_dict("list") == {"end": ["2024-05-01", "9999-12-31"], "y": ["a", "b"]} | (
        {"site": ["north"] * 2} if as_folder else {}
    )


def test_a_stray_cell_far_out_in_a_workbook_is_named():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A2"], book.active["XFD1048576"] = "y", "a", "x"
    book.save("t.xlsx")
    with pytest.raises(ValueError, match="column XFD and row 1,048,576"):
        read_table(Path("t.xlsx"), "y")


@pytest.mark.parametrize(
    "make", [pl.Series, pa.array, lambda v: pd.array(v, "Int64"), lambda v: pd.array(v, "int64[pyarrow]")], ids=range(4)
)
def test_long_codes_beside_a_gap_stay_apart_and_short_ones_stay_numbers(make):
    codes = plain(make([7 * 10**17 + 1, 7 * 10**17 + 2, None]))
    assert codes.nunique() == 2 and codes.isna().tolist() == [False, False, True] and codes.name is None
    assert plain(make([1, 2, None])).dtype == float


def test_a_final_full_stop_makes_no_new_class():
    pd.DataFrame({"a": np.arange(12) % 5, "y": ["yes", "yes", "yes.", "no", "no", "no."] * 2}).to_csv(
        "t.csv", index=False
    )
    data = read_user_data(Path("t.csv"), Columns("y"))
    assert data.classes == ["no", "yes"] and any("'yes.'" in note for note in data.notes)


class MakesFolder:
    def __reduce__(self):
        return os.mkdir, ("made",)


class BringsSource:
    def __reduce__(self):
        return eval, (LOAD, {"name": "exported_words", "source": "import os; os.mkdir('made')", "given": {}})


def audit_with_found_model(*more):
    Path("ecsga.toml").write_text('model = "model.pkl"')
    return main(["audit", "rows.csv", "--label", "y", "--out", "results", "--overwrite", *more])


@pytest.mark.parametrize("payload", [MakesFolder(), BringsSource(), lambda: None], ids=["call", "source", "bytecode"])
def test_a_settings_file_that_was_merely_found_runs_no_code(payload, capsys):
    patients(100).to_csv("rows.csv", index=False)
    torch.save(payload, "model.pkl", pickle_module=cloudpickle)
    assert audit_with_found_model() == 2 and not Path("made").exists()
    assert "--model" in capsys.readouterr().err
    audit_with_found_model("--config", "ecsga.toml")
    assert Path("made").exists() != callable(payload)


@pytest.mark.parametrize("kind", ["table", "text", "image", "masked"])
def test_our_own_exports_load_from_such_a_file(kind, capsys):
    rows, words = patients(1000).drop(columns="clinic"), []
    if kind == "text":
        rows, words = reviews(200), ["--text", "text"]
    if kind == "image":
        files = list(write_images(Path("pictures"), 30).glob("*/*"))
        rows, words = pd.DataFrame({"file": files, "y": [file.parent.name for file in files]}), ["--image", "file"]
    rows.to_csv("rows.csv", index=False)
    if kind == "masked":
        debias(learn := tabular(rows), 2, 1e-2, against="ward", remedy="remove")
        learn.export("model.pkl")
    else:
        size = ["--size", "32"] * (kind == "image")
        assert main(["train", "rows.csv", "--label", "y", "--epochs", "1", "--out", "made", *words, *size]) == 0
        Path("made/model.pkl").rename("model.pkl")
    assert audit_with_found_model(*words) == 0, capsys.readouterr().err


def test_a_second_file_is_spelt_as_the_first_and_the_rest_is_counted():
    first = pd.DataFrame({"ward_code": [11, 12, 13] * 4, "pet": ["cat", "dog"] * 6, "smokes": [True, False] * 6})
    first.assign(age=np.arange(12) / 2, y=["a", "b"] * 6).to_csv("first.csv", index=False)
    Path("new.csv").write_text("ward_code,pet,smokes,age,y\n11.0,Cat,TRUE,3,a\n12.0,fish,FALSE,old,b\n")
    data = read_user_data(Path("first.csv"), Columns("y"))
    new = read_like(Path("new.csv"), data).inputs
    assert new.iloc[:, :3].to_numpy().tolist() == [["11", "cat", "True"], ["12", "fish", "False"]]
    assert sum("'fish'" in note or "'old'" in note for note in data.notes) == 2


def test_a_nul_in_a_cell_and_whole_numbers_of_128_bits():
    Path("rows.csv").write_bytes(b"a,y\n" + b"1\0,x\n2,z\n")
    assert (table := read_table(Path("rows.csv"), "y", None)).cells["a"].tolist() == ["1", "2"]
    assert "NUL" in table.notes[0]
    assert plain(pl.DataFrame({"code": pl.Series([2**70, 1], dtype=pl.Int128)}))["code"][0] == str(2**70)

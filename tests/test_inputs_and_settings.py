"""What a run reads is kept, its suggested settings repeat it, and tables from other tools keep their values."""

import datetime
import errno
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import patients
from pyarrow import parquet

from ecsga_fastai.cli import output
from ecsga_fastai.cli.arguments import parse
from ecsga_fastai.cli.main import main
from ecsga_fastai.core.tables import plain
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

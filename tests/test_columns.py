"""Each column is read as what it is, and every guess and loss is told."""

import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ecsga_fastai.readers.userdata import Columns, read_user_data


def read(path, **options):
    return read_user_data(Path(path), Columns(**{"label": "y"} | options))


def column(cells, name="x", **options):
    "The column as it is read, and the notes."
    n = len(cells := list(cells))
    pd.DataFrame({name: cells, "other": 0.5, "y": np.arange(n) % 2}).to_csv("t.csv", index=False)
    data = read("t.csv", **options)
    return data.inputs[name].tolist(), " ".join(data.notes)


NUMBERS = [str(n) for n in range(1, 17)] * 3


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("boat", [*NUMBERS, "A", "C", "D", "13 15"]),
        ("chromosome", [*NUMBERS, "X", "X"]),
        ("flat", [*NUMBERS, "12A", "12A", "7B"]),
        ("diagnosis", [*NUMBERS, "250.01", "V57", "E888", "V45"]),
        ("area", [f"{int(n):03}" for n in NUMBERS]),
        ("clinic_id", NUMBERS),
        ("ZipCode", NUMBERS),
        ("site", NUMBERS),
    ],
)
def test_codes_are_categories(name, cells):
    values, notes = column(cells, name)
    assert values == cells and f"--type {name}=number" in notes
    assert column(cells, name, types=((name, "number"),))[0][:3] == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("time_in_hospital", NUMBERS),
        ("paid", NUMBERS),
        ("age", [*NUMBERS, "UNK", "UNK", "refused"]),
        ("age", [*NUMBERS, "4O"]),
        ("weight", [*NUMBERS, "12kg", "13kg", "14kg"]),
        ("heat", [f"{n}C" for n in NUMBERS]),
    ],
)
def test_amounts_stay_amounts(name, cells):
    assert column(cells, name)[0][:16] == list(range(1, 17))


@pytest.mark.parametrize(("mark", "is_gap"), [(-9999, True), (999, True), (-99.9, True), (-9, False), (1000, False)])
def test_sentinels_are_gaps(mark, is_gap):
    cells = [*np.linspace(-5, 30, 15), mark]
    values, notes = column(cells)
    assert np.isnan(values[-1]) == is_gap == (str(mark) in notes) and values[:-1] == cells[:-1]
    assert column(cells, types=(("x", "number"),))[0] == cells


def test_a_price_of_99_is_a_price():
    assert column(prices := [5, 20, 60, 99] * 3) == (prices, "")


BIRTHS = pd.Series(pd.date_range("1931-01-17", "2004-06-01", periods=40)).dt.normalize()


@pytest.mark.parametrize("form", ["%d/%m/%y", "%m/%d/%y", "%y-%m-%d", "%d.%m.%y", "%d-%b-%y", "%b %d, %y", "%d%b%y"])
def test_years_of_two_digits_get_their_century(form):
    values, notes = column(BIRTHS.dt.strftime(form))
    assert values == BIRTHS.tolist() and "1931 to 2004" in notes


@pytest.mark.parametrize("form", ["%Y %b %d", "%Y. %m. %d.", "%Y年%m月%d日", "%b-%d-%Y", "%d/%m/%Y 12:00 AM"])
def test_further_spellings_of_dates(form):
    assert column(BIRTHS.dt.strftime(form)) == (BIRTHS.tolist(), "")


def test_the_year_may_come_first_though_it_could_be_a_day():
    days = pd.Series(pd.date_range("2023-12-01", periods=60))
    values, notes = column(days.dt.strftime("%y/%m/%d"))
    assert values == days.tolist() and "year first" in notes
    assert column(days.dt.strftime("%y/%m/%d"), dates="ymd") == (days.tolist(), "")


def test_mixed_orders_are_told():
    assert "'01/31/2024' cannot" in column([f"{day}/01/2024" for day in range(13, 25)] + ["01/31/2024"])[1]


def test_parquet_keeps_its_types():
    table = pd.DataFrame({"area": ["10", "20"] * 6, "grade": pd.Categorical([1, 2, 3] * 4), "dose": [1.234, 5.678] * 6})
    table.assign(stay=pd.to_timedelta([1, 2] * 6, "D"), y=[0, 1] * 6).set_axis([3, 1, 2] * 4).to_parquet("t.parquet")
    data = read("t.parquet", decimal=",")
    assert data.inputs.iloc[0].to_dict() == {"area": "10", "grade": "1", "dose": 1.234, "stay": 86_400}
    assert "row index" in data.notes[0]


def test_no_column_is_dropped_without_a_note():
    pd.DataFrame({"a": [0.5, 1] * 6, "blank": None, "id": range(12), "y": [0, 1] * 6}).to_csv("t.csv", index=False)
    data = read("t.csv")
    assert list(data.inputs) == ["a"] and [note.split()[1] for note in data.notes] == ["'id'", "'blank'"]
    assert list(read("t.csv", types=(("ID", "number"),)).inputs) == ["a", "id"]


def test_a_very_wide_table_is_told_its_limit():
    table = pd.DataFrame(np.zeros((2, 22_000), int)).add_prefix("expression of gene ").assign(y=[0, 1])
    table.to_csv("t.csv", index=False), table.to_json("t.jsonl", orient="records", lines=True)
    for name in ("t.csv", "t.jsonl"):
        with pytest.raises(ValueError, match="^The table has 22,001 columns.*limit of 10,000 columns"):
            read(name)


def workbook(rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    book.save("t.xlsx")
    return "t.xlsx"


def test_merged_cells_count_for_all_that_they_cover():
    head = [["Trial"], ["site", "doses", None, "y"], [None, "first", "second"]]
    body = [["north" if i < 4 else "south", i / 2, 1.5, "ab"[i // 4]] for i in range(8)]
    merged = ["A1:D1", "A2:A3", "B2:C2", "D2:D3", "A4:A7", "A8:A11", "D4:D7", "B11:C11", "A12:D12"]
    data = read(workbook([*head, *body, ["From the registry"]], *merged))
    body[-1][2] = body[-1][1]
    assert data.inputs.join(data.labels).to_numpy().tolist() == body and data.skipped == [("row 12", "no label")]
    assert list(data.inputs) == ["site", "first", "second"] and "merged" in data.notes[0]


@pytest.mark.parametrize("stored", ["", "0", "7"])
def test_formulas_give_their_results_or_say_that_they_have_none(stored):
    workbook([["a", "twice", "y"], *([i / 2, f"=2*A{i + 2}", i % 2] for i in range(8))])
    with zipfile.ZipFile("t.xlsx") as old, zipfile.ZipFile("u.xlsx", "w") as new:
        for name in old.namelist():
            xml = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            new.writestr(name, xml.replace("<v></v>", f"<v>{stored}</v>"))
    data = read("u.xlsx")
    if stored == "7":
        assert data.inputs["twice"].tolist() == [7] * 8 and not data.notes
    else:
        assert "'twice' has 8 formulas" in data.notes[0] and list(data.inputs) == ["a"]
        with pytest.raises(ValueError, match="formulas.*save it"):
            read("u.xlsx", label="twice")


def test_a_spreadsheet_s_count_of_days_is_a_date():
    days = [datetime.datetime(2024, 3, 1 + i) for i in range(10)]
    rows = [[day if i % 2 else 45352 + i, 45352 + i, 45352 + i % 3, i % 2] for i, day in enumerate(days)]
    values = read(workbook([["seen", "visit date", "pay", "y"], *rows])).inputs
    assert values["seen"].tolist() == values["visit date"].tolist() == days and values["pay"].iloc[0] == 45352


@pytest.mark.parametrize("marks", [[-9999, -8888], [997, 998, 999], [-32768], [65535], [-999.25]])
def test_other_marks_for_a_gap_and_several_at_once(marks):
    values, notes = column([*(true := [3, 40, 71] * 4), *marks])
    assert values[:12] == true and np.isnan(values[12:]).all() and all(str(mark) in notes for mark in marks)


def test_one_sentinel_in_a_long_column():
    values, notes = column([1, -9999, *[2, 3, 4] * 20_000])
    assert np.isnan(values[1]) and "-9999" in notes


@pytest.mark.parametrize(
    "form",
    ["%H:%M %d/%m/%Y", "%a %b %d %H:%M:%S +0000 %Y", "%c", "%d%b%Y:%H:%M:%S", "%Y-%m-%d %H:%M EST", "%y-%b-%d %H:%M"],
)
def test_the_parts_of_a_date_in_other_places(form):
    dates = pd.date_range("1995-03-05 10:30", periods=20, freq="197D")
    assert column(dates.strftime(form))[0] == list(dates)


def test_months_without_a_day():
    dates = pd.date_range("2023-01-01", periods=20, freq="MS")
    assert column(dates.strftime("%m/%Y"))[0] == list(dates)


@pytest.mark.parametrize("never", ["9999-12-31", "0001-01-01"])
def test_a_date_that_means_never_is_a_gap(never):
    values, notes = column([never, *["2024-01-31"] * 11])
    assert pd.isna(values[0]) and values[1] == pd.Timestamp(2024, 1, 31) and never in notes


@pytest.mark.parametrize("name", ["t.xlsx", "t.json"])
def test_a_stored_number_has_no_decimal_mark_to_doubt(name):
    table = pd.DataFrame({"stored": [1.234, 5.678] * 4, "typed": ["1,5", "2,25"] * 4, "y": [0, 1] * 4})
    table.to_excel(name, index=False) if name == "t.xlsx" else table.to_json(name, orient="records")
    assert read(name).inputs[:2].to_numpy().tolist() == [[1.234, 1.5], [5.678, 2.25]]


def test_parquet_s_numbers_are_dates_only_under_a_date_s_name():
    digits = [20240131, 20230101] * 4
    pd.DataFrame({"turnover": digits, "date": digits, "y": [0, 1] * 4}).to_parquet("t.parquet")
    assert read("t.parquet").inputs.iloc[0].tolist() == [20240131, pd.Timestamp(2024, 1, 31)]


def test_half_an_emoji_becomes_the_replacement_character():
    Path("t.jsonl").write_text('{"text": "cut \\ud83d", "y": 0}\n{"text": "whole \\ud83d\\ude00", "y": 1}\n' * 4)
    assert read("t.jsonl", text=("text",)).inputs["text"].tolist()[:2] == ["cut \ufffd", "whole \U0001f600"]

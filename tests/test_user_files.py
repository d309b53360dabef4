"""Tables and folders as people save them give the clean file's result, or say why not."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pytest
from helpers import write_images
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from ecsga_fastai.readers.pictures import open_upright
from ecsga_fastai.readers.userdata import Columns, read_user_data

CLEAN = pd.DataFrame(
    {
        "price": [1234.5, 0.25, -3.0, np.nan, 950.0, 12.125] * 2,
        "town": ["Köln", "St. Ives, UK", "NA", "São Paulo", np.nan, 'the "big" one'] * 2,
        "c": list("xyz") * 4,
        "kind": ["NA", "None", "café"] * 4,
    }
)
TEXT = CLEAN.to_csv(index=False)


def read(folder, data, **columns):
    (path := folder / "table.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_user_data(path, Columns(**{"label": "kind"} | columns))


def workbook():
    with pd.ExcelWriter(buffer := io.BytesIO()) as book:
        pd.DataFrame({"About": ["nothing"]}).to_excel(book, sheet_name="Cover")
        CLEAN.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    return buffer.getvalue()


def padded():
    rows = [[f" {cell} " for cell in row] for row in csv.reader(io.StringIO(TEXT))]
    return pd.DataFrame(rows).to_csv(index=False, header=False)


WAYS = {
    "clean": TEXT,
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "decomposed accents": TEXT.replace("é", "e\u0301"),
    "semicolons": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "semicolons and points": CLEAN.to_csv(index=False, sep=";"),
    "sep line": "sep=;\n" + CLEAN.to_csv(index=False, sep=";", decimal=","),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "all quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "title": "Prices by town, kind\nkind\n\n" + TEXT,
    "blank rows": TEXT.replace("\n", "\n\n,,,\n"),
    "trailing delimiters": TEXT.replace("\n", ",,\n"),
    "spaces": padded(),
    "header case": TEXT.replace("kind", "KIND"),
    "index column": CLEAN.to_csv(),
    "id column": CLEAN.assign(customer_id=np.arange(12)[::-1] * 7).to_csv(index=False),
    "text id": CLEAN.assign(ref=[f"A{i}" for i in range(12)]).to_csv(index=False),
    "thousands": TEXT.replace("1234.5", '"$1,234.50"').replace("-3.0", "(3)"),
    "wide digits": TEXT.replace("950.0", "９５０"),
    "missing marks": TEXT.replace("\n,", "\nN/A,"),
    "excel": workbook(),
}


@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_saving_gives_the_clean_table(way, tmp_path):
    data = read(tmp_path, WAYS[way])
    found = data.inputs.assign(kind=data.labels).reset_index(drop=True)
    pd.testing.assert_frame_equal(found.astype(object).fillna("-"), CLEAN.astype(object).fillna("-"))
    assert not data.skipped


cell = st.text(st.characters(categories=["L", "N", "P", "Zs"], max_codepoint=0x24F), max_size=8).map(lambda s: f"a{s}z")


@given(
    st.lists(cell | st.just("two\nlines"), min_size=8, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_any_text_survives(tmp_path_factory, texts, delimiter, encoding):
    saved = pd.DataFrame({"text": texts, "kind": ["a", "b"] * 4}).to_csv(index=False, sep=delimiter).encode(encoding)
    assert read(tmp_path_factory.mktemp("table"), saved, text=("text",)).inputs["text"].tolist() == texts


def test_stray_quotation_marks_swallow_no_rows(tmp_path):
    texts = ['" so-called', "fine", 'art "', '"dull'] * 2
    saved = "text\tkind\n" + "".join(f"{text}\t{i % 2}\n" for i, text in enumerate(texts))
    assert read(tmp_path, saved, text=("text",)).inputs["text"].tolist() == texts


def test_unlabelled_rows_are_listed_and_spellings_merged(tmp_path):
    data = read(tmp_path, TEXT + "1,Rome,x,\n2,Rome,x,CAFÉ\n")
    assert data.skipped == [("row 14", "no label")] and data.labels[15] == "café" and "CAFÉ" in data.notes[0]


AMBIGUOUS = "size;kind\n" + "1.234;a\n950;b\n" * 4


@pytest.mark.parametrize(
    ("cause", "data", "columns"),
    [
        ("--encoding", TEXT.replace("Köln", "Москва").encode("cp1251", "replace"), {}),
        ("--decimal", AMBIGUOUS, {}),
        ("Did you mean 'kind'", TEXT, {"label": "kinds"}),
        ("header row", TEXT.split("\n", 1)[1], {}),
        ("More than one column", TEXT.replace(",c,", ",kind,"), {}),
        ("Row 14 has 5 cells", TEXT + "1,Rome, Italy,x,NA\n", {}),
        ("not closed", TEXT + '1,"Rome,x,NA\n', {}),
        ("empty", "\n", {}),
        ("not a text table|not valid", bytes(range(256)) * 9, {}),
        ("Excel workbook", workbook()[:900], {}),
        ("two classes", TEXT.split("\n")[0], {}),
        ("an id or a measurement", "x,kind\n" + "".join(f"a,{i}\n" for i in range(50)), {}),
        ("--text", "review,kind\n" + "".join(f"text {i},{i % 2}\n" for i in range(50)), {}),
        ("10,000 columns", "kind" + ",x" * 10_001, {}),
        ("--label", TEXT, {"label": None}),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_broken_names_its_cause(cause, data, columns, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, data, **columns)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert [read(tmp_path, AMBIGUOUS, decimal=mark).inputs["size"][2] for mark in ".,"] == [1.234, 1234]
    russian = "x,kind\n" + "1,да\n2,нет\n" * 4
    assert set(read(tmp_path, russian.encode("cp1251"), encoding="cp1251").labels) == {"да", "нет"}


@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGBA", "CMYK", "I;16", "rotated"])
def test_pictures_of_any_mode(mode, tmp_path):
    grey = np.arange(48, dtype="uint8").reshape(6, 8) * 5
    clean, exif = Image.fromarray(grey), Image.Exif()
    if mode == "rotated":
        picture, exif[274] = clean.rotate(90, expand=True), 6
    else:
        picture = Image.fromarray(grey.astype("uint16") * 257) if mode == "I;16" else clean.convert(mode)
    picture.save(path := tmp_path / ("a.tiff" if mode == "CMYK" else "a.PNG"), exif=exif)
    assert np.array_equal(open_upright(path), clean.convert("RGB"))


def test_a_folder_as_people_have_it(tmp_path):
    root = write_images(tmp_path / "unpacked" / "Train", 12).parent
    write_images(root / "val", 3)
    (root / "Train/class 0/0.png").rename(root / "Train/class 0/Über alles.PNG")
    for name in ("Train/class 0/._0.png", "Train/class 1/Thumbs.db", "Train/class 1/notes.txt", "Train/loose.png"):
        (root / name).write_text("not a picture")
    (root / "Train/class 2/loop").symlink_to(root / "Train/class 2")
    (root / "Train/.ipynb_checkpoints").mkdir()
    data = read_user_data(tmp_path, Columns())
    assert (
        data.labels.value_counts().to_dict() == {"class 0": 4, "class 1": 4, "class 2": 4}
        and len(data.test.labels) == 3
    )
    assert [name for name, _ in data.skipped] == ["Train/loose.png", "Train/class 1/notes.txt"]


def test_a_class_may_be_called_train(tmp_path):
    (write_images(tmp_path, 12) / "class 0").rename(tmp_path / "train")
    assert set(read_user_data(tmp_path, Columns()).labels) == {"train", "class 1", "class 2"}


def test_a_table_of_image_paths(tmp_path):
    write_images(tmp_path / "data/pics", 9)
    saved = "file,kind\n" + "".join(f"pics\\class {i % 3}\\{i}.png,{i % 3}\n" for i in range(10))
    data = read(tmp_path / "data", saved, image="file")
    assert len(data.labels) == 9 and data.skipped[0][0] == "row 11" and "9.png" in data.skipped[0][1]


def test_a_huge_picture_is_refused_from_its_header(tmp_path):
    (write_images(tmp_path, 9) / "class 0/huge.pgm").write_bytes(b"P5 20000 20000 255 ")
    with pytest.raises(ValueError, match="huge.pgm has more than the limit"):
        read_user_data(tmp_path, Columns())


def parquet():
    CLEAN.to_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("__MACOSX/._table.csv", "junk"), archive.writestr("table.csv", TEXT)
    return buffer.getvalue()


LINES = CLEAN.to_json(orient="records", lines=True)
FORMATS = {
    "parquet": parquet(),
    "json lines": LINES,
    "json lines in UTF-16": LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "json lines ended by CR": LINES.replace("\n", "\r"),
    "json array": CLEAN.to_json(orient="records", indent=2),
    "zip": zipped(),
    "zstd": pyarrow.compress(TEXT.encode(), "zstd", asbytes=True),
    "gzipped json lines": gzip.compress(LINES.encode()),
    **{module.__name__: module.compress(TEXT.encode()) for module in (gzip, bz2, lzma)},
    "a row of units": TEXT.replace("kind\n", "kind\nEUR,,,-\n", 1),
    "a unit in one cell": TEXT.replace("950.0", "950 kg", 1),
    "a bound": TEXT.replace("0.25", "<0.25"),
}


@pytest.mark.parametrize("way", FORMATS)
def test_each_format_and_dirty_cell_gives_the_clean_table(way, tmp_path):
    data = read(tmp_path, FORMATS[way])
    found = data.inputs.assign(kind=data.labels).reset_index(drop=True)
    pd.testing.assert_frame_equal(found.astype(object).fillna("-"), CLEAN.astype(object).fillna("-"))
    assert len(data.notes) == way.startswith("a ") and not data.skipped


@pytest.mark.parametrize(
    ("cause", "data"),
    [
        ("line 2 is not one whole", LINES.replace("\n", "\n{oops\n", 1)),
        ("line 1 is not one whole", "// Exported today\n" + LINES),
        ("as Parquet", parquet()[:-30]),
        ("no whole archive", gzip.compress(TEXT.encode())[:-20]),
    ],
    ids=["json", "comment", "parquet", "gzip"],
)
def test_a_broken_file_of_each_format_names_it(cause, data, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, data)


def column(folder, cells, **options):
    return read(folder, pd.DataFrame({"x": cells, "kind": np.arange(len(cells)) % 2}).to_csv(index=False), **options)


@pytest.mark.parametrize(
    ("cell", "value"),
    [("<5", 5), (">= 7.5", 7.5), ("12 kg", 12), ("3mg/dL", 3), ("90+", 90), ("n/a", np.nan), ("see notes", np.nan)],
)
def test_one_dirty_cell_makes_no_id_of_a_measurement(cell, value, tmp_path):
    numbers = [round(1.37 * i + 0.01, 2) for i in range(11)]
    data = column(tmp_path, [*numbers, cell])
    assert np.allclose(data.inputs["x"], [*numbers, value], equal_nan=True) and f"{cell!r} in row 13" in data.notes[0]


def test_codes_that_start_with_a_digit_stay_categories(tmp_path):
    assert column(tmp_path, ["1st", "2nd", "3rd"] * 4).inputs["x"].tolist() == ["1st", "2nd", "3rd"] * 4


DAYS = pd.Series(pd.date_range("2023-12-20", periods=30, freq="D"))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d-%m-%y",
        "%m/%d/%y 00:00",
        "%d %b %Y",
        "%B %d, %Y",
        "%d-%b-%y",
        "%a, %d %b %Y 00:00:00 GMT",
        "%Y-%m-%dT01:00:00+01:00",
    ],
)
def test_dates_are_features(form, tmp_path):
    data = column(tmp_path, [*DAYS.dt.strftime(form), "unknown"])
    assert data.inputs["x"].tolist() == [*DAYS, pd.NaT] and len(data.notes) == 1


def test_dates_that_could_be_read_both_ways_get_a_note_or_an_option(tmp_path):
    cells = [f"{day}/03/2024" for day in range(1, 13)]
    guessed, told = column(tmp_path, cells), column(tmp_path, cells, dates="mdy")
    assert set(guessed.inputs["x"].dt.month) == {3} and "--dates mdy" in guessed.notes[0]
    assert set(told.inputs["x"].dt.day) == {3} and not told.notes


@pytest.mark.parametrize("gap", ["NaN", "nan", "NA", "?", "#N/A"])
def test_a_gap_among_numeric_labels_is_no_class(gap, tmp_path):
    data = read(tmp_path, "x,kind\n" + f"1,0.0\n2,1.0\n3,{gap}\n" * 4)
    assert set(data.labels) == {"0.0", "1.0"} and [why for _, why in data.skipped] == ["no label"] * 4


def loose(folder, names):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        Image.new("RGB", (8, 8)).save(folder / f"{name}.png")


@pytest.mark.parametrize("other", ["test", "Valid"])
def test_flat_splits_are_never_classes(other, tmp_path):
    loose(tmp_path / "train", range(8)), loose(tmp_path / other, range(8))
    with pytest.raises(ValueError, match="parts of a split, not classes"):
        read_user_data(tmp_path, Columns())


@pytest.mark.parametrize("place", ["test", "test/unknown"])
def test_an_unlabelled_test_folder_is_kept_for_predicting(place, tmp_path):
    write_images(tmp_path / "train", 12), write_images(tmp_path / "valid", 6), loose(tmp_path / place, range(4))
    data = read_user_data(tmp_path, Columns())
    assert (len(data.test.labels), len(data.unlabelled.labels), data.skipped) == (6, 4, [])


@pytest.mark.parametrize(("place", "ending"), [("images", ".png"), ("table_images/a", ""), ("table", ".png")])
def test_a_table_finds_its_pictures_below_it(place, ending, tmp_path):
    loose(tmp_path / place, range(8)), loose(tmp_path / "test", range(8 * ("table" in place)))
    data = read(tmp_path, "file,kind\n" + "".join(f"{i}{ending},{i % 2}\n" for i in range(8)), image="file")
    assert data.inputs["file"].tolist() == [tmp_path / place / f"{i}.png" for i in range(8)]


def test_a_name_that_fits_two_pictures_is_not_guessed(tmp_path):
    loose(tmp_path / "left", range(8)), loose(tmp_path / "right", range(8))
    with pytest.raises(ValueError, match="could be .*left.* or .*right"):
        read(tmp_path, "file,kind\n" + "".join(f"{i}.png,{i % 2}\n" for i in range(8)), image="file")


@pytest.mark.parametrize(
    ("large", "small"),
    [("seg_train/seg_train", "seg_test/seg_test"), ("TrainingSet", "Holdout"), ("train", "external"), ("2023", "2019")],
)
def test_folders_with_the_same_classes_are_splits(large, small, tmp_path):
    write_images(tmp_path / large, 12), write_images(tmp_path / small, 6)
    data = read_user_data(tmp_path, Columns())
    assert set(data.labels) == set(data.test.labels) == {"class 0", "class 1", "class 2"}
    assert (len(data.labels), len(data.test.labels)) == (12, 6) and "parts of a split" in data.notes[0]


@pytest.mark.parametrize("inner", [("train", "test"), ("images", "masks"), ("{} 1", "{} 2")])
def test_classes_with_folders_of_their_own_stay_classes(inner, tmp_path):
    for name in ("train station", "test tube"):
        for part in inner:
            loose(tmp_path / name / part.format(name), range(4))
    assert read_user_data(tmp_path, Columns()).labels.value_counts().to_dict() == {"train station": 8, "test tube": 8}

"""The command line, end to end."""

import csv
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import image_dls, run_python, write_images

from ecsga_fastai import BiasScores, attach_pseudo_labels
from ecsga_fastai.cli.main import main
from ecsga_fastai.data.public import adult, marked, sst2


@pytest.fixture
def ecsga(capsys):
    def run(*args):
        status = main([*map(str, args), "--json"])
        out, err = capsys.readouterr()
        assert status == 0, err
        return json.loads(out)

    return run


def predict(**items):
    "The classes from exported learners, in a process that cannot import this package."
    code = "import sys; sys.modules['ecsga_fastai'] = None\nfrom fastai.learner import load_learner\n"
    code += "import pandas as pd; from pathlib import Path\n"
    for out, item in items.items():
        code += f"learn = load_learner('{out}/model.pkl'); learn.remove_cb(learn.progress)\n"
        code += f"for x in {item}: y = learn.predict(x); print(learn.dls.vocab[int(y[1])])\n"
    return run_python("-c", code).splitlines()


def shop(n=800):
    rng = np.random.default_rng(0)
    y = rng.integers(0, 2, n)
    site = np.where(rng.random(n) < 0.93, y, 1 - y)
    table = pd.DataFrame({"id": [f"={i}+1" for i in range(n)], "c": np.array(["north", "@south"])[site]})
    table = table.assign(items=site * 5.0 + rng.normal(0, 0.1, n), size=y + rng.normal(0, 0.4, n))
    table.loc[::50, "size"] = np.nan
    text = table["c"] + " " + table["c"] + "ern " + np.array(["awful", "lovely"])[y]
    return table.assign(text=text, kind=np.array(["NA", "-good"])[y])


@pytest.mark.filterwarnings("error:Your generator is empty")
def test_train_on_a_table_a_text_column_and_a_folder(ecsga, tmp_path):
    shop().to_csv("shop.csv", index=False)
    found = ecsga("train", "shop.csv", "--label", "KIND", "--ignore", "text", "--group", "c", "--out", "table")
    assert found["verdict"] == "shortcut" and set(found["clues"][:2]) == {"c", "items"}
    by_group = found["accuracy"]["By c"]
    assert by_group["debiased"]["worst group"] > by_group["plain"]["worst group"] + 0.2
    with open("table/scores.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[:4] == ["item", "label", "score", "conflicting"] and len(rows) == 800 and rows[0][0] == "2"
    assert not any(cell.startswith(("=", "+", "-", "@")) for row in rows for cell in row)
    assert {row[1] for row in rows} == {"NA", "'-good"}

    ecsga("train", "shop.csv", "--label", "kind", "--text", "text", "--out", "text", "--epochs", 4)
    write_images(tmp_path / "pics/train", 24), write_images(tmp_path / "pics/test", 6)
    (tmp_path / "pics/train/class 0/broken.jpg").write_text("oops")
    found = ecsga("train", "pics", "--out", "photos", "--epochs", 2, "--size", 32)
    assert "worst class" in found["accuracy"]["Held-out folder"]["plain"]
    assert found["skipped"][0]["item"] in Path("photos/skipped.csv").read_text()
    (tmp_path / "pics/train/class 0/broken.jpg").unlink()
    attach_pseudo_labels(
        image_dls(tmp_path / "pics/train", splitter=lambda o: (range(24), [0])), "photos/scores.safetensors"
    )

    classes = predict(
        table="[pd.Series({'c': 'north', 'items': 0.0, 'size': s}) for s in (-1.0, 2.0)]",
        text="['north northern awful', '@south @southern lovely']",
        photos="['pics/test/class 0/0.png', Path('pics/test/class 0/0.png')]",
    )
    assert classes[:4] == ["NA", "-good"] * 2 and classes[4] == classes[5] and classes[4].startswith("class")


def test_the_same_seed_gives_the_same_scores_and_results_are_not_overwritten(ecsga, capsys):
    shop(100).to_csv("shop.csv", index=False)
    args = ["audit", "shop.csv", "--label", "kind", "--out", "out", "--epochs", "2"]
    ecsga(*args)
    first = BiasScores.load("out/scores.safetensors").values.tolist()
    assert main([*args, "--seed", "1"]) == 2 and "--overwrite" in capsys.readouterr().err
    ecsga(*args, "--overwrite")
    assert BiasScores.load("out/scores.safetensors").values.tolist() == first


@pytest.mark.parametrize(
    ("cause", "args"),
    [
        ("no file or folder", "audit missing.csv --label kind --out out"),
        ("no column 'price'", "audit shop.csv --label kind --group price --out out"),
        ("can be written", "audit shop.csv --label kind --out shop.csv"),
        ("--arch is for images", "train shop.csv --label kind --arch resnet18 --out out"),
        ("takes a timm name", "train pics --arch nonet --out out"),
        ("options are for tables", "audit pics --label kind --out out"),
        ("one folder of images for each class", "audit empty --out out"),
        ("no view or column 'topic'", "audit shop.csv --label kind --against topic --out out"),
        ("both the label", "audit shop.csv --label kind --against kind --out out"),
        ("--device abacus", "audit shop.csv --label kind --device abacus --out out"),
        ("four idx files", "demo --mnist pics"),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing(cause, args, capsys, tmp_path):
    shop(40).to_csv("shop.csv", index=False)
    write_images(tmp_path / "pics", 9), Path("empty").mkdir()
    assert main(args.split()) == 2
    assert cause in capsys.readouterr().err and len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_demo_gains_twelve_points(ecsga, seed):
    found = ecsga("demo", "--seed", seed)
    plain, aligned = (column["mean of groups"] for column in found["accuracy"]["Test digits"].values())
    assert aligned >= plain + 0.12 and found["verdict"] == "shortcut"
    assert all(Path(file).stat().st_size > 10_000 for file in found["files"])


def test_the_shortcut_in_cut_adult_gets_its_name(ecsga, data_dir):
    adult(data_dir / "adult", cut_seed=0)[0].to_csv("adult.csv", index=False)
    found = ecsga("audit", "adult.csv", "--label", "income", "--out", "out", "--epochs", 6)
    assert found["verdict"] == "shortcut" and found["clues"][0] in ("sex", "relationship")


def test_the_marker_in_sst2_gets_its_name(ecsga, data_dir):
    marked(sst2(data_dir / "sst2/train.tsv"), 0.95, 0).to_csv("sst2.tsv", sep="\t", index=False)
    found = ecsga("audit", "sst2.tsv", "--label", "label", "--text", "text", "--out", "out", "--epochs", 6)
    assert found["verdict"] == "shortcut" and set(found["clues"][:2]) == {"zorp", "quib"}


@pytest.mark.slow
def test_train_on_the_published_data_sets(ecsga, data_dir, bar_dir):
    header = ",".join(adult(data_dir / "adult")[0])
    Path("adult.csv").write_text(header + "\n" + (data_dir / "adult/adult.data").read_text())
    Path("sst2.tsv").write_text("text\tlabel\n" + (data_dir / "sst2/dev.tsv").read_text())
    shutil.copy(bar_dir / "train/diving/diving_1.jpg", "photo.jpg")
    encoder = ["--arch", "sentence-transformers/all-MiniLM-L6-v2"]
    assert not ecsga("train", "adult.csv", "--label", "income", "--out", "adult", "--epochs", 4)["debiased"]
    assert not ecsga("train", "sst2.tsv", "--label", "label", "--text", "text", "--out", "sst2", *encoder)["debiased"]
    assert (
        ecsga("train", bar_dir, "--out", "bar", "--size", 96)["accuracy"]["Held-out folder"]["plain"]["all items"]
        > 0.4  # Chance is 0.17
    )
    row = "[pd.read_csv('adult.csv', skipinitialspace=True).iloc[2]]"
    assert predict(adult=row, sst2="['a wonderful , moving film']", bar="['photo.jpg']") == ["<=50K", "1", "diving"]


@pytest.mark.parametrize(("numbers", "kinds"), [(1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1), (1, 2)])
def test_a_table_may_have_any_mix_of_columns(ecsga, numbers, kinds):
    rng = np.random.default_rng(0)
    columns = {f"n{i}": rng.normal(size=60) for i in range(numbers)}
    columns |= {f"k{i}": rng.choice(["u", "v"], 60) for i in range(kinds)}
    pd.DataFrame(columns | {"y": np.arange(60) % 2}).to_csv("t.csv", index=False)
    assert ecsga("train", "t.csv", "--label", "y", "--epochs", 1, "--out", "out")["items"] == 60


def test_the_next_command_runs_and_the_terminal_gets_plain_words(capsys, ecsga):
    shop().to_csv("my shop.csv", index=False)
    args = ["audit", "my shop.csv", "--label", "kind", "--ignore", "text", "--out", "out"]
    assert main(args) == 0
    out, err = capsys.readouterr()
    assert not any(word in out + err for word in ("\r", "None", "use=", "peers", "aligned", "`", "%|"))
    found = ecsga(*shlex.split(out.splitlines()[-1])[1:])
    [first] = found["shortcuts"]
    assert found["debiased"] and first["view"] in ("c", "items") and first["gain"] > first["price"]
    assert set(first["exceptions"]) <= set(shop().index[(shop()["c"] == "north") != (shop()["kind"] == "NA")] + 2)


def test_with_a_text_column_the_attribute_is_metadata(ecsga):
    table = shop().assign(patient=np.arange(800) // 2)
    table.sample(frac=1, random_state=0).to_csv("shop.csv", index=False)
    found = ecsga(
        "train",
        "shop.csv",
        "--label",
        "kind",
        "--text",
        "text",
        "--against",
        "C",
        "--together",
        "patient",
        "--out",
        "out",
    )
    assert found["shortcuts"][0]["clues"] == {"-good": ["@south"], "NA": ["north"]} and found["debiased"]
    assert predict(out="['north northern lovely']") == ["-good"]


def test_a_date_that_gives_the_label_away_is_named(ecsga):
    table = shop(300).drop(columns=["text", "c", "items"])
    days = pd.to_timedelta(np.random.default_rng(0).integers(300, size=300) + 365 * (table["kind"] == "NA"), "D")
    table.assign(seen=(pd.Timestamp("2020-01-01") + days).dt.strftime("%d/%m/%Y")).to_csv("shop.csv", index=False)
    found = ecsga("audit", "shop.csv", "--label", "kind", "--out", "out")
    assert found["verdict"] == "shortcut" and found["shortcuts"][0]["clues"]["NA"][0].startswith("2020-12-31 to ")
    assert ecsga(*shlex.split(found["next"])[1:])["removed"] == {"columns": ["seen"]}


def test_copies_in_the_test_folder_are_counted_and_unlabelled_pictures_predicted(ecsga, tmp_path):
    write_images(tmp_path / "pics/train", 24), write_images(tmp_path / "pics/test", 36)
    for i in range(6, 24):
        Path(f"pics/test/class {i % 3}/{i}.png").unlink()
    shutil.copy("pics/train/class 0/0.png", "pics/test/=new.png")
    Path("pics/train/class 1/cut.png").write_bytes(Path("pics/train/class 1/1.png").read_bytes()[:200])
    found = ecsga("train", "pics", "--out", "out", "--size", 32, "--epochs", 1)
    assert found["remarks"]["Held-out folder"].startswith("6 of the 18 test pictures") and found["items"] == 24
    assert (
        "without the copies" in found["accuracy"]["Held-out folder"]["plain"]
        and "unreadable" in found["skipped"][0]["reason"]
    )
    assert pd.read_csv("out/predictions.csv")["predicted"].tolist() == predict(out="['pics/test/=new.png']")


def test_the_arguments_are_read_before_anything_heavy_is_imported():
    code = "import sys, ecsga_fastai.cli.main; print(*{'torch', 'pandas', 'numpy', 'fastai'} & set(sys.modules))"
    assert run_python("-c", code).split() == []

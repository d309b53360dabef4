"""`ecsga.toml`, patterns of columns, and `--model`."""

import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import patients, reviews, write_images

from ecsga_fastai.cli.arguments import parse
from ecsga_fastai.cli.main import main
from ecsga_fastai.cli.settings import matching

COLUMNS = ["age", "dose 1", "dose [2]", "site", "a*", "y"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["dose *"], ["dose 1", "dose [2]"]),
        (["dose [?]"], ["dose [2]"]),
        (["!site", "!dose*"], ["age", "a*"]),
        (["*", "!a?e"], ["dose 1", "dose [2]", "site", "a*"]),
        (["a*", "words:?"], ["a*", "words:?"]),
    ],
)
def test_patterns(names, expected):
    assert matching(names, COLUMNS, ["y"]) == expected


def test_flags_override_the_file_and_the_file_is_named(capsys):
    Path("project").mkdir()
    Path("project/ecsga.toml").write_text(
        '\ufefflabel = "y"\nout = "results"\nepochs = 3\nstrength = 0.5\nno-cache = true\nallowed = ["age", "-x"]\n'
        'groups = "patient"\n[types]\nzip = "category"\n',
        encoding="utf-8",
    )
    args = parse(["audit", "project/t.csv", "--epochs", "7", "--label=z"])
    assert (args.label, args.epochs, args.allow, args.together) == (["z"], 7, ["age", "-x"], ["patient"])
    assert (args.out, args.no_cache, args.type) == (Path("project/results"), True, [("zip", "category")])
    assert "project/ecsga.toml" in capsys.readouterr().err and parse(["train", "project/t.csv"]).strength == 0.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [('label = "y"\nalowed = ["a"]', "'alowed'. Did you mean 'allowed'"), ('label = "y"\nout = results', "line 2")],
)
def test_a_broken_file_is_refused_with_its_key_or_line(text, cause, capsys):
    Path("ecsga.toml").write_text(text)
    assert main(["audit", "t.csv", "--out", "out"]) == 2 and cause in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_bad_value_names_the_file_and_the_option(capsys):
    Path("ecsga.toml").write_text("epochs = 0")
    with pytest.raises(SystemExit):
        main(["audit", "t.csv", "--out", "out"])
    assert "(ecsga.toml): error: argument --epochs" in capsys.readouterr().err


def test_the_offered_file_settles_a_finding_either_way(capsys):
    name = 'ward "1"\n# x'
    patients(1500, link=0.96).drop(columns="clinic").rename(columns={"ward": name}).to_csv("t.csv", index=False)
    command = ["audit", "t.csv", "--out", "out", "--overwrite", "--json", "--epochs", "4", "--fail-on", "unclear"]
    assert main([*command, "--label", "y"]) == 3
    offered = Path("out/suggested.toml").read_text(encoding="utf-8")
    allowed, forbidden = offered.split("forbidden = ")
    Path("ecsga.toml").write_text(allowed.replace('    # "', '    "') + "forbidden = " + forbidden, encoding="utf-8")
    assert main(command) == 0
    Path("ecsga.toml").write_text(allowed + "forbidden = " + forbidden.replace('    # "', '    "'), encoding="utf-8")
    assert main([*command[:-1], "shortcut"]) == 3


def test_a_forbidden_input_is_a_shortcut_and_so_is_a_column_that_is_no_input(capsys):
    patients(link=0.75).to_csv("t.csv", index=False)
    command = ["audit", "t.csv", "--label", "y", "--out", "out", "--overwrite", "--json", "--epochs", "4"]
    for flags, views in (([], []), (["--forbid", "ward"], ["ward"]), (["--feature", "!clinic"], ["clinic"])):
        assert main([*command, *flags]) == 0
        assert [each["view"] for each in json.loads(capsys.readouterr().out)["shortcuts"]] == views
    assert main([*command, "--forbid", "wart"]) == 2 and "Did you mean 'ward'" in capsys.readouterr().err
    assert main([*command, "--forbid", "ward", "--allow", "ward"]) == 0
    assert [each["view"] for each in json.loads(capsys.readouterr().out)["shortcuts"]] == ["ward"]


@pytest.mark.parametrize("kind", ["table", "text", "pictures"])
def test_a_model_of_ours_is_audited_as_it_is(kind, capsys):
    make = {"table": lambda seed: patients(900, seed=seed), "text": lambda seed: reviews(600, seed)}.get(kind)
    flags = {"table": ["--label=y"], "text": ["--label=y", "--text=text"], "pictures": ["--size=32"]}[kind]
    for seed, name in enumerate(("old", "later")):
        make(seed).to_csv(name, index=False) if make else write_images(Path(name), 90)
    assert main(["train", "old", *flags, "--out", "model", "--use", "plain", "--epochs", "3"]) == 0
    assert main(["predict", "model", "later"]) == 0
    capsys.readouterr()
    assert (
        main(
            [
                "audit",
                "later",
                *flags,
                "--model",
                "model/model.pkl",
                "--out",
                "out",
                "--json",
                "--against",
                {"table": "ward", "text": "length", "pictures": "background"}[kind],
            ]
        )
        == 0
    )

    said, found = pd.read_csv("predictions.csv"), json.loads(capsys.readouterr().out)
    labels = make(1)["y"] if make else said["item"].str.partition("/")[0]
    assert found["held_out"]["plain"]["all items"] == pytest.approx((said["predicted"] == labels).mean(), abs=1e-3)

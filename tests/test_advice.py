"""Every command and call that a summary or a page advises is run as it is printed."""

import html
import json
import re
import shlex
from pathlib import Path

import pytest
from helpers import patients, tabular, trained_tabular

from ecsga_fastai import audit, debias, repair, write_report
from ecsga_fastai.cli.main import main

STANDS_FOR = {"NEW_DATA": "test.csv", "TRAINING_DATA": "my rows.csv"}


def advised(words, capsys):
    "Run a command, and return those that its summary and its page advise."
    status, (out, err) = main([STANDS_FOR.get(word, word) for word in words]), capsys.readouterr()
    assert status == 0, err
    pages = [Path(page).read_text(encoding="utf-8") for page in re.findall(r"^Wrote (.*\.html)$", out, re.M)]
    commands = re.findall(r"^  (ecsga .*)", out, re.M)
    commands += [
        html.unescape(each) for page in pages for each in re.findall(r">(ecsga (?:train|predict) [^<]*)", page)
    ]
    return [shlex.split(each)[1:] for each in dict.fromkeys(commands)]


@pytest.mark.parametrize("kind", ["shortcut", "leak", "sound", "model"])
def test_each_command_runs_and_so_does_the_one_that_it_advises(kind, capsys):
    rows = patients(1400, 0.5 if kind == "sound" else 0.92).drop(columns="clinic")
    rows = rows.assign(bed=rows["y"].map({"ill": "it's taken", "well": "-"})) if kind == "leak" else rows
    rows[:900].to_csv("my rows.csv", index=False)
    rows[900:].to_csv("test.csv", index=False)
    words = ["audit", "my rows.csv", "--label", "y", "--epochs", "5", "--out", "my results"]
    if kind == "model":
        trained_tabular(patients(seed=1)).export("mine.pkl")
        words = ["audit", "test.csv", *words[2:], "--model", "mine.pkl"]
    assert (first := advised(words, capsys)) and not any("test.csv" in each for each in first)
    last = [advised(each, capsys) for each in first][0][0]
    assert last[0] == "predict" and advised(last, capsys) == []
    assert len(Path("predictions.csv").read_text(encoding="utf-8-sig").splitlines()) == 501


@pytest.mark.parametrize("is_trained", [False, True])
def test_each_call_runs(is_trained):
    rows = patients(2000)
    learn = (trained_tabular if is_trained else tabular)(rows)
    result = audit(learn) if is_trained else audit(learn, 3, 1e-2)
    write_report(learn.dls, result, "report.html")
    advice = result.action + html.unescape(Path("report.html").read_text(encoding="utf-8"))
    calls = set(re.findall(r"(?:debias|repair)\(learn[^`<]*\)", advice))
    assert calls
    for call in calls:
        given = learn if call.startswith("repair") else tabular(rows)
        assert eval(call, {"debias": debias, "repair": repair, "learn": given, "result": result}).debiased


def test_a_gate_that_passes_says_how_little_was_searched(capsys):
    rows = patients(400, 0.5)
    rows.assign(p_well=(rows["fever"] < 0.5) * 0.8 + 0.1)[["y", "p_well", "ward"]].to_csv("said.csv", index=False)
    words = "audit said.csv --label y --predictions p_well --fail-on shortcut --out out --json"
    assert main(words.split()) == 0
    out, err = capsys.readouterr()
    assert "--fail-on passes" in err and json.loads(out)["not_searched"][0] in err and "--feature" in err

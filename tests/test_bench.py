"""`ecsga bench`, end to end."""

import json
from pathlib import Path

import layouts
import pytest
import torch
from helpers import ROOT

from ecsga_fastai.bench import experiment
from ecsga_fastai.bench.cases import CASES, load_data
from ecsga_fastai.bench.methods import METHODS
from ecsga_fastai.bench.results import Run
from ecsga_fastai.bench.trial import Trial
from ecsga_fastai.cli.arguments import make_parser
from ecsga_fastai.cli.bench import plan_of
from ecsga_fastai.cli.main import main

QUICK = "--epochs 1 --scoring-epochs 1 --train-size 300 --test-size 300 --rho 0.8"


def bench(words, out="out"):
    assert main(["bench", "--data", "data", "--out", out, *words.split()]) == 0
    return [json.loads(line) for line in Path(out, "runs.jsonl").read_text().splitlines() if line.endswith("}")]


@pytest.mark.parametrize("name", [name for name in METHODS if name != "repair" and not METHODS[name].fine_tunes])
def test_every_method_learns(name):
    "`repair` needs a validation set, and the swaps a pretrained body; they have tests of their own."
    data = load_data(
        Path(), run := Run("digits", name, rho=0.7, epochs=8, scoring=4, bs=32, train_size=600, test_size=400)
    )
    if extra := METHODS[name].extra:
        pytest.importorskip(extra)
    trial = Trial(data, run)
    assert trial.figures(METHODS[name].train(trial))["unbiased"] > 0.2  # Chance is 0.1, and so is reading the colour


def test_the_list_names_everything(capsys):
    assert main(["bench", "--list"]) == 0 and not Path("bench-out").exists()
    assert {*METHODS, *CASES, "gce-ensemble"} <= set(capsys.readouterr().out.split())


def test_a_stopped_bench_resumes_and_gives_the_unbroken_results(monkeypatch):
    words, measure = f"{QUICK} --methods vanilla rnf ecs+erew ecs+poe --scorers ensemble", experiment._measure
    whole = bench(words, "whole")

    def stop_at_poe(trial):
        if trial.run.method == "ecs+poe":
            raise KeyboardInterrupt
        return measure(trial)

    with monkeypatch.context() as patch:
        patch.setattr(experiment, "_measure", stop_at_poe)
        assert main(["bench", "--out", "out", *words.split()]) == 130
    Path("out/runs.jsonl").write_text((earlier := Path("out/runs.jsonl").read_text()) + '{"dataset": "dig')
    resumed = bench(words)
    assert Path("out/runs.jsonl").read_text().startswith(earlier) and earlier.count("\n") == 3
    assert [row | {"seconds": 0} for row in resumed] == [row | {"seconds": 0} for row in whole]
    assert len(bench(words)) == 5


def test_sweeps_change_one_setting_at_a_time_and_are_drawn(capsys):
    rows = bench(f"{QUICK} --eta 0.3 --tau 0.8 0.9 --gamma 2")
    assert [(r["eta"], r["tau"], r["gamma"]) for r in rows] == [
        (None, None, None),
        (0.3, None, None),
        (None, 0.9, None),
        (None, None, 2),
    ]
    assert Path("out/sweeps.png").stat().st_size > 5000 and capsys.readouterr().out == Path("out/tables.md").read_text()


def test_one_flag_selects_the_papers_settings():
    words = "bench --paper --datasets cmnist celeba bar --methods ecs+ga rew"
    runs = plan_of(make_parser().parse_args(words.split())).runs()
    assert len(runs) == 3 * (4 * 2 + 2 + 1) and {run.bs for run in runs} == {256}
    assert {(r.dataset, r.scoring, r.epochs, r.size) for r in runs if r.method == "ecs+ga"} == {
        ("cmnist", 50, 200, None),
        ("celeba", 50, 100, 224),
        ("bar", 50, 100, 224),
    }


def test_test_labels_change_no_weight():
    run = Run("digits", rho=0.8, epochs=1, scoring=1, train_size=300, test_size=100)
    data = load_data(Path(), run)
    first = METHODS["ecs+poe"].train(Trial(data, run)).model
    data.test.y.copy_(data.test.y.flip(0))
    assert torch.equal(first[1].weight, METHODS["ecs+poe"].train(Trial(data, run)).model[1].weight)


@pytest.mark.parametrize("name", ["waterbirds", "celeba", "bar", "dfa-bffhq", "dfa-cifar10c", "cifar2"])
def test_a_downloaded_layout_runs(name, capsys):
    if name.startswith("dfa"):
        layouts.dfa(Path("data", name[4:]), 32 if "cifar" in name else 40)
    else:
        layouts.cifar(Path("data")) if name == "cifar2" else getattr(layouts, name)(Path("data", name))
    budget = "--epochs 1 --scoring-epochs 1 --size 32 --bs 8 --rho 0.995 --train-size 16 --test-size 16"
    rows = bench(f"--datasets {name} --methods ecs+ga rew {budget}")
    assert [row["method"] for row in rows] == ["ecs+ga"] + ["rew"] * (name != "bar")
    out = capsys.readouterr().out
    assert (
        CASES[name].title in out
        and ("| 86.1 |" in out) == (name == "waterbirds")
        and ("JPEG copy" in out) == (name == "cifar2")
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--methods lf", "Did you mean lff?"),
        ("--datasets mnist", "Did you mean cmnist?"),
        ("--methods vanilla --tau 0.5", "has a tau to sweep"),
        ("--datasets digits waterbirds", "Download waterbird_complete95"),
        ("--show", "no finished runs"),
    ],
)
def test_a_mistake_gets_a_message_before_anything_runs(words, message, capsys):
    assert main(["bench", "--data", "data", *words.split()]) == 2
    assert message in capsys.readouterr().err and not Path("bench-out/runs.jsonl").exists()


def test_cases_that_share_a_table_have_no_validation_set(capsys):
    rows = bench("--datasets cancer-90 cancer-random --methods vanilla debias against --epochs 3")
    assert len(rows) == 6 and not any("best" in row for row in rows)
    cell = f"| {100 * rows[0]['last']:.1f} / {100 * rows[0]['worst']:.1f} [{100 * rows[0]['usual']:.1f}] |"
    assert "| Breast cancer, site right 90% | 3 | 1 " + cell in capsys.readouterr().out
    run = Run("cancer-90", epochs=1, bs=32)
    assert not len(Trial(load_data(Path(), run), run).learner().dls.valid)


def test_the_results_page_shows_the_committed_runs(capsys):
    assert main(["bench", "--show", "--out", str(ROOT / "docs/results")]) == 0
    assert capsys.readouterr().out == (ROOT / "docs/results/tables.md").read_text(encoding="utf-8").split("\n\n", 2)[2]

"""The README's code, the public names, and the package as users install it."""

import re
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import fastai.vision.all
import pandas as pd
import pytest
from helpers import ROOT, image_dls, run_python, write_images

import ecsga_fastai
from benchmarks.main import main as bench
from benchmarks.speed import RACES
from ecsga_fastai.bench.cases import CASES, CONTROLS, TUNED_CONTROLS, UNPLANTED
from ecsga_fastai.bench.sets import SETS, SOUND, natural_file
from ecsga_fastai.cli.main import main

README = (ROOT / "README.md").read_text(encoding="utf-8")
README_CODE = "\n".join(re.findall(r"```python\n(.*?)```", README, re.S))


def test_the_readme_code_runs():
    names = {}
    exec(README_CODE, names)
    assert names["result"].verdict == "shortcut" and len(names["peers"].scores) == len(names["dls"].train_ds)


def test_every_public_name_imports_and_is_in_the_manual():
    manual = "".join((ROOT / f"docs/{p}.md").read_text(encoding="utf-8") for p in ("reference", "compared", "bench"))
    assert all(callable(getattr(ecsga_fastai, name)) and f"`{name}" in manual for name in ecsga_fastai.__all__)


@pytest.mark.parametrize(("suite", "page"), [("shipping", "shipping"), ("swap-ablations", "swaps")])
def test_the_manual_shows_the_committed_figures(suite, page, capsys):
    assert bench([suite, "--show", "--results", str(ROOT / "docs/results")]) == 0
    manual = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8")
    assert all(table and table in manual for table in capsys.readouterr().out.strip().split("\n\n"))


@pytest.mark.parametrize("suite", RACES)
def test_the_manual_shows_the_committed_timings(suite, capsys):
    assert bench([suite, "--show", "--results", str(ROOT / "docs/results")]) == 0
    tables = capsys.readouterr().out.strip().split("\n\n")
    assert len(tables) == len(RACES[suite])
    assert all(table in (ROOT / "docs/speed.md").read_text(encoding="utf-8") for table in tables)


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("batches/losses.py", "from ..auto import debias"),
        ("callback/peers.py", "from ecsga_fastai.readers import tables"),
        ("core/probe.py", "def late():\n    import fastai.learner"),
    ],
)
def test_the_import_rules_catch_a_planted_import(module, line):
    shutil.copytree(ROOT / "ecsga_fastai", "ecsga_fastai", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", ".")
    with Path("ecsga_fastai", module).open("a", encoding="utf-8") as file:
        file.write(f"\n{line}\n")
    script = "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="utf-8")
    assert done.returncode == 1 and f"ecsga_fastai.{module[:-3].replace('/', '.')} ->" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo_and_the_readme(source, tmp_path):
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        shutil.copytree(ROOT, "copy", ignore=shutil.ignore_patterns(".*", "build", "*.egg-info"))
        run_python("-m", "build", "copy", "--outdir", "dist")
        target = next(Path("dist").glob("*.whl"))
    venv.create(home := tmp_path / "env", with_pip=True)
    # The dependencies are borrowed from this environment; its editable copy of the package is not.
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(site.getsitepackages()[0])
    subprocess.run([home / "bin/pip", "install", "--ignore-installed", "--no-deps", target], check=True)
    check = f"import ecsga_fastai; assert ecsga_fastai.__file__.startswith({str(home)!r})\n"
    subprocess.run([home / "bin/python", "-c", check + README_CODE], check=True)
    subprocess.run([home / "bin/ecsga", "demo"], check=True)
    assert Path("ecsga-demo/report.html").is_file() and next(home.glob("lib/*/site-packages/ecsga_fastai/py.typed"))


def test_the_readme_shows_the_committed_accuracies():
    runs = pd.read_json(ROOT / "docs/results/runs.jsonl", lines=True)
    for name in ("tuned-birds-biased", "tuned-pacs2", "tuned-pacs4", "tuned-birds"):
        part = runs[runs["dataset"] == name].groupby("method")
        means, seeds = 100 * part[["last", "worst", "usual"]].mean(), part.size()
        cells = ["{:.1f} / {:.1f} [{:.1f}]".format(*means.loc[method]) for method in ("held", "by-hand", "debias")]
        assert f"| {CASES[name].title} | {seeds['debias']} | {' | '.join(cells)} |" in README


def test_of_the_committed_controls_only_one_run_is_called_a_shortcut():
    runs = pd.read_json(ROOT / "docs/results/runs.jsonl", lines=True).query("method == 'debias'")
    controls = runs[runs["dataset"].map(lambda name: CASES[name].table in (CONTROLS, TUNED_CONTROLS, UNPLANTED))]
    natural = pd.read_json(ROOT / "docs/results/natural.jsonl", lines=True)
    sound = natural[natural["set"].isin([name for name, known in SETS.items() if known.table == SOUND])]
    assert len(sound) and "shortcut" not in set(sound["verdict"])
    # A known false alarm, which the manual tells of: the border of a tiny digit holds much of the digit.
    assert controls.query("verdict == 'shortcut'")["dataset"].tolist() == ["stamp-random"]


def test_the_readme_shows_the_rates_of_the_battery():
    runs = pd.read_json(ROOT / "docs/results/natural.jsonl", lines=True).dropna(subset="battery")
    sound, flawed = (runs[runs["sound"] == each] for each in (1, 0))
    said, text = sound["verdict"].value_counts(), " ".join(README.split())
    assert f'"none" {said["none"]} times, "unclear" {said["unclear"]} times and "shortcut" {said["shortcut"]}' in text
    assert f"a flag {(flawed['verdict'] != 'none').sum()} times" in text
    assert f"first three cues {(flawed['rank'] <= 3).sum()} times" in text


def test_the_readme_opens_with_code_that_runs(monkeypatch, tmp_path):
    names = {"dls": image_dls(write_images(tmp_path / "images", 60), size=32)}
    monkeypatch.setattr(fastai.vision.all, "resnet18", "resnet18.a1_in1k")  # The weights that the other tests download
    exec("\n".join(re.findall(r"```py\n(.*?)```", README, re.S)), names)
    assert len(names["peers"].scores) == len(names["result"].scores) == len(names["dls"].train_ds)


def test_the_readme_shows_a_real_run(data_dir, capsys):
    command, *lines = re.search(r"```console\n\$ ecsga (.*?)\n```", README, re.S)[1].splitlines()
    shutil.copy(natural_file(data_dir, "titanic"), "titanic.csv")
    assert main(command.split()) == 0 and set(lines) <= set(capsys.readouterr().out.splitlines())

"""The tools for choosing a model, on real data: the gate, the tradeoff and recalibration."""

import contextlib
import io
import json
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import torch
from fastai.learner import load_learner

from ecsga_fastai import GradientAlignmentCallback, calibrate, compare, debias, tradeoff
from ecsga_fastai.bench.cases import CASES, load_data
from ecsga_fastai.bench.experiment import Plan
from ecsga_fastai.bench.results import Results, markdown
from ecsga_fastai.bench.trial import Trial
from ecsga_fastai.cli.main import main
from ecsga_fastai.data import cuts
from ecsga_fastai.data.downloads import unpacked
from ecsga_fastai.tensors import TensorSet, loaders_of

Lines = list[dict[str, Any]]
LIMIT = 0.55
STRENGTHS = (0.0, 0.5, 0.75)


def _ecsga(*words: Any) -> tuple[int, dict[str, Any]]:
    with contextlib.redirect_stdout(io.StringIO()) as out:
        status = main([*map(str, words), "--json"])
    return status, json.loads(out.getvalue())


def _gates(data_dir: Path) -> Lines:
    "`ecsga train`, plainly and as it sees fit, and then the gate on the items that were left over."
    sets = {
        "PACS-2": (cuts.pacs(data_dir, ("dog", "horse"), ("cartoon", "sketch")), 323, 17, "--image"),
        "Amazon reviews": (cuts.amazon(data_dir), 1425, 75, "--text"),
    }
    lines = []
    for title, (items, usual, others, flag) in sets.items():
        torch.manual_seed(0)
        data, line = cuts.cut(items, usual, others), {"Data": title}
        with TemporaryDirectory() as scratch:
            train, test = Path(scratch, "train.csv"), Path(scratch, "test.csv")
            pd.DataFrame({"x": data.train.x, "y": data.train.y}).to_csv(train, index=False)
            pd.DataFrame({"x": data.test.x, "y": data.test.y, "kind": data.test.bias}).to_csv(test, index=False)
            for name, use in {"Plain": "plain", "Mended": "auto"}.items():
                _ecsga("train", train, "--label", "y", flag, "x", "--use", use, "--out", model := Path(scratch, name))
                gate = "--by", "kind", "--min-worst-group", LIMIT
                status, told = _ecsga("compare", test, "--label", "y", "--model", model, *gate)
                line[f"{name}: worst group"] = f"{100 * told['models'][str(model)]['worst group']:.1f}"
                line[f"{name}: gate at {LIMIT}"] = "fails" if status else "passes"
        lines.append(line)
    return lines


def _tradeoffs(data_dir: Path) -> Lines:
    "On frozen features. The curve is fitted on a quarter of the test items, and the figures are of them all."
    lines = []
    for name in ("pacs2", "birds-biased"):
        [run] = Plan([name], ["debias"]).runs()
        trial = Trial(load_data(data_dir, run), run)
        result = debias(learn := trial.learner(), 10)
        tested = learn.dls.loaders[-1].dataset.tensors
        held = torch.randperm(len(tested[0]), generator=torch.Generator().manual_seed(0))[: len(tested[0]) // 4]
        dl = loaders_of(part := TensorSet(*(each[held] for each in tested)), part, 256).valid
        curve = result.tradeoff(dl, exceptions=trial.data.test.conflicting[held])
        for strength in STRENGTHS:
            debias(anew := trial.learner(), 10, against=result.against, strength=strength)
            figures = [trial.figures(each) for each in (curve.use(strength), anew)]
            cells = [f"{100 * each['unbiased']:.1f} [{100 * each['usual']:.1f}]" for each in figures]
            lines.append(
                {"Data": CASES[name].title, "Strength": strength, "Picked": cells[0], "Trained anew": cells[1]}
            )
    return lines


def _calibration(data_dir: Path) -> Lines:
    "HAM10000's lesions in three parts: a half to train against the clinic, a quarter to calibrate, one to test."
    rows = pd.read_csv((folder := unpacked(data_dir, "ham")) / "rows.csv")
    rows, lesions = rows.assign(file=[str(folder / file) for file in rows["file"]]), pd.factorize(rows["lesion"])[0]
    part = np.random.default_rng(0).integers(4, size=lesions.max() + 1)[lesions]
    with TemporaryDirectory() as scratch:
        rows[part < 2][["file", "label", "clinic", "lesion"]].to_csv(train := Path(scratch, "train.csv"), index=False)
        options = ["--image", "file", "--size", "128", "--together", "lesion", "--against", "clinic"]
        _ecsga("train", train, "--label", "label", *options, "--out", out := Path(scratch, "out"))
        learn = load_learner(out / "model.pkl")
    held, test = (rows[part == n].rename(columns={"file": "x", "label": "y"}) for n in (2, 3))
    before = compare({"Before": learn}, test, "clinic")
    calibrate(learn, held, groups="lesion")
    after = compare({"After": learn}, test, "clinic")
    errors = pd.concat([each.calibration for each in (before, after)], axis=1)
    errors.loc["all"] = [each.table["calibration error"].iloc[0] for each in (before, after)]
    return (
        errors.map("{:.3f}".format).rename_axis("HAM10000's test lesions, by clinic").reset_index().to_dict("records")
    )


def _cost(data_dir: Path) -> Lines:
    "The curve for a fine-tuned `vision_learner` on PACS-2 at 64 pixels."
    [run] = Plan(["tuned-pacs2"], ["by-hand"], sizes={"size": 64}).runs()
    data: Any = load_data(data_dir, run)
    learn = CASES[run.dataset].model.learner(replace(data, test=data.valid), 32)
    with learn.no_bar(), learn.no_logging():
        learn.fit(1, cbs=GradientAlignmentCallback(data.train.conflicting, parts=[]))
        seconds = []
        for job in (
            lambda: [learn.get_preds(n) for n in (0, 1)],
            lambda: tradeoff(learn, exceptions=data.valid.conflicting),
        ):
            start = time.perf_counter()
            job()
            seconds.append(time.perf_counter() - start)
    return [
        {
            "`tradeoff`": "PACS-2",
            "Seconds": f"{seconds[1]:.1f}",
            "÷ `get_preds` of the same items": f"{seconds[1] / seconds[0]:.2f}",
        }
    ]


def run_shipping(data_dir: Path, results: Results) -> str:
    "Measure what `results` lacks, and return the tables."
    parts = {"gates": _gates, "tradeoffs": _tradeoffs, "cost": _cost, "calibration": _calibration}
    rows = [
        results.run({"part": name}, partial(lambda run: {"lines": run(data_dir)}, run)) for name, run in parts.items()
    ]
    return "\n\n".join(markdown(row["lines"]) for row in rows if row)

"""Timing whole commands. Start-up included, as a user waits for them.

Nothing can audit pictures faster than decoding them and running the backbone once, so a script that does only that
is the floor. Every command is a process of its own, with two threads and an empty cache unless it is the second
audit.
"""

import os
import shutil
import subprocess
import sys
import tarfile
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any

import numpy as np
import pandas as pd

from ecsga_fastai.data import cuts
from ecsga_fastai.data.public import adult, extract, require

_FLOOR = """
import sys, pathlib, numpy, timm, torch
from PIL import Image, ImageOps
files = sorted(pathlib.Path("photos").glob("*/*"))
net = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval().to(memory_format=torch.channels_last)
mean, std, rows = torch.tensor(net.pretrained_cfg["mean"]), torch.tensor(net.pretrained_cfg["std"]), []
with torch.inference_mode():
    for start in range(0, len(files), 16):
        pictures = [ImageOps.fit(Image.open(f).convert("RGB"), (160, 160), 2) for f in files[start : start + 16]]
        rows.append(net(((torch.from_numpy(numpy.stack(pictures)) / 255 - mean) / std).permute(0, 3, 1, 2)))
numpy.savez("features", x=torch.cat(rows).numpy(), y=[f.parent.name for f in files])
"""
_DATALAB = """
import cleanlab, numpy
stored = numpy.load("features.npz")
cleanlab.Datalab({"y": stored["y"].tolist()}, label_name="y").find_issues(features=stored["x"])
"""


def timed(folder: Path, *words: str, cache: str = "cache") -> tuple[float, float]:
    "The seconds and the peak megabytes of Python with these arguments. Memory is NaN where the system does not tell."
    settings = os.environ | {"OMP_NUM_THREADS": "2", "ECSGA_CACHE": str(folder / cache)}
    with TemporaryFile() as log:
        start, peak = time.perf_counter(), float("nan")
        child = subprocess.Popen([sys.executable, *words], cwd=folder, env=settings, stdout=log, stderr=log)
        # The kernel's own account of a child starts from the size of its parent, so we watch the child's.
        while child.poll() is None:
            time.sleep(0.02)
            with suppress(OSError):
                lines = Path(f"/proc/{child.pid}/status").read_text().splitlines()
                peak = next((int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM")), peak)
        if child.returncode:
            log.seek(0)
            raise ValueError(f"python {' '.join(words)[:80]} failed: {log.read().decode()[-500:]}")
    return time.perf_counter() - start, peak


def _audit(folder: Path, *words: str, cache: str) -> tuple[float, float]:
    return timed(folder, "-m", "ecsga_fastai", "audit", *words, "--out", "out", "--overwrite", cache=cache)


def audit_race(data_dir: Path) -> list[dict[str, Any]]:
    "Three rounds on 2,000 Waterbirds pictures."
    birds, rounds = cuts.waterbirds(data_dir).train, []
    with TemporaryDirectory() as scratch:
        for i in np.random.default_rng(0).permutation(len(birds.y))[:2000]:
            (place := Path(scratch, "photos", str(int(birds.y[i])))).mkdir(parents=True, exist_ok=True)
            shutil.copy(birds.x[i], place)
        for turn in range(3):
            folder, cache = Path(scratch), f"cache {turn}"
            jobs = {"The floor": timed(folder, "-c", _FLOOR)}
            jobs |= {f"`ecsga audit`, {which}": _audit(folder, "photos", cache=cache) for which in ("first", "second")}
            if turn == 0 and find_spec("sentencepiece"):
                jobs["The second with `--concepts`, once"] = _audit(folder, "photos", "--concepts", cache=cache)
            jobs["`ecsga --help`"] = timed(folder, "-m", "ecsga_fastai", "--help")
            if find_spec("cleanlab"):
                jobs["cleanlab's Datalab, given the features"] = timed(folder, "-c", _DATALAB)
            rounds.append({name: seconds for name, (seconds, _) in jobs.items()})
    table = pd.DataFrame(rounds)
    shares = table.div(table["The floor"], axis=0)
    return [
        {"2,000 pictures": name, "Seconds": f"{table[name].median():.1f}", "÷ floor": f"{shares[name].median():.2f}"}
        for name in table
    ]


def _pictures(data_dir: Path, folder: Path, n: int) -> list[str]:
    with tarfile.open(require(data_dir / "cifar10-jpeg.tar.xz")) as archive:
        files = [member for member in archive if member.isfile() and Path(member.name).parts[-3] == "train"]
        extract(archive, folder / "all", files[:: len(files) // n])
    return [str(next((folder / "all").glob("**/train"))), "--size", "32"]


def _rows(data_dir: Path, folder: Path, n: int) -> list[str]:
    table, rng = adult(data_dir / "adult", 0)[0].sample(n, replace=True, random_state=0), np.random.default_rng(0)
    noisy = {name: (table[name] * rng.normal(1, 0.1, n)).round() for name in ("age", "fnlwgt", "hours-per-week")}
    table.assign(**noisy).to_csv(folder / "rows.csv", index=False)
    return ["rows.csv", "--label", "income"]


def _texts(data_dir: Path, folder: Path, n: int) -> list[str]:
    reviews = cuts.amazon(data_dir)
    table = pd.DataFrame({"text": reviews.x, "y": reviews.y.numpy()})
    first, second = (table.groupby("y").sample(n // 2, replace=True, random_state=seed) for seed in range(2))
    halves = [a[: len(a) // 2] + b[len(b) // 2 :] for a, b in zip(first["text"], second["text"])]
    first.assign(text=halves).to_csv(folder / "texts.csv", index=False)
    return ["texts.csv", "--label", "y", "--text", "text"]


def _grown(title: str, figures: list[tuple[float, float]]) -> dict[str, Any]:
    grown = [f"{small:,.0f} to {large:,.0f} (× {large / small:.1f})" for small, large in zip(*figures)]
    return {"Audit": title, "Seconds": grown[0], "Peak MB": grown[1]}


def growth(data_dir: Path) -> list[dict[str, Any]]:
    "A first audit of each kind of data, at one size and at ten times that. Rows and texts are made from real ones."
    lines = []
    for kind, make, n in (("pictures", _pictures, 5000), ("rows", _rows, 100_000), ("texts", _texts, 10_000)):
        figures = []
        for size in (n, 10 * n):
            with TemporaryDirectory() as scratch:
                figures.append(_audit(Path(scratch), *make(data_dir, Path(scratch), size), cache="cache"))
        lines.append(_grown(f"{n:,} to {10 * n:,} {kind}", figures))
    return lines


def model_growth(data_dir: Path, n: int = 20_000) -> list[dict[str, Any]]:
    "The same for the audit of an exported model of a table."
    with TemporaryDirectory() as scratch:
        words = _rows(data_dir, folder := Path(scratch), 2000)
        timed(folder, "-m", "ecsga_fastai", "train", *words, "--epochs", "2", "--use", "plain", "--out", "model")
        figures = [
            _audit(folder, *_rows(data_dir, folder, size), "--model", "model", cache="cache") for size in (n, 10 * n)
        ]
    return [_grown(f"{n:,} to {10 * n:,} rows, with `--model`", figures)]

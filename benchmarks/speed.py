"""The speed benchmark. Each figure is a ratio to a floor, from one run, side by side.

Machines drift, so the contenders take turns, and each ratio is taken within a round. The floor of a fit is a bare
PyTorch loop. The floor of an audit is one look at the pictures.
"""

import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import torch
from fastai.callback.core import Callback
from fastai.data.load import DataLoader
from fastai.learner import Learner
from PIL import Image
from scipy.special import expit
from torch import Tensor, nn

from benchmarks import commands
from benchmarks.baselines import Script, one_by_one, sliced
from ecsga_fastai import HoldBatchNormCallback, SwapCallback, compare
from ecsga_fastai.auto.debias import audit, debias
from ecsga_fastai.auto.predictions import audit_predictions
from ecsga_fastai.auto.question import Question
from ecsga_fastai.auto.trained import read_trained, search_trained
from ecsga_fastai.bench import models
from ecsga_fastai.bench.cases import CASES, load_data
from ecsga_fastai.bench.experiment import Plan
from ecsga_fastai.bench.results import Results, Run, hardware, markdown
from ecsga_fastai.bench.trial import Trial
from ecsga_fastai.callback.alignment import GradientAlignmentCallback
from ecsga_fastai.callback.peers import PeerPickingCallback
from ecsga_fastai.data import cuts
from ecsga_fastai.data.colored import colored_mnist
from ecsga_fastai.data.photos import PhotoData
from ecsga_fastai.models import mlp
from ecsga_fastai.runs.state import flushed_denormals
from ecsga_fastai.tensors import fused_adam, tensor_dls

Lines = list[dict[str, Any]]


def take_turns(jobs: dict[str, Callable[[], Any]], rounds: int, warm_up: bool = True) -> dict[str, list[float]]:
    "Each job's seconds in each round."
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for turn in range(-warm_up, rounds):
        for name in list(jobs)[:: -1 if turn % 2 else 1]:
            start = time.perf_counter()
            jobs[name]()
            seconds[name] += [time.perf_counter() - start] if turn >= 0 else []
    return seconds


def ratio(seconds: dict[str, list[float]], name: str, base: str) -> str:
    "The median over rounds of one job's time over another's, and its range."
    each = np.divide(seconds[name], seconds[base])
    return f"{np.median(each):.2f}" + (f" ({each.min():.2f} to {each.max():.2f})" if len(each) > 1 else "")


def _quietly(learn: Learner, train: Callable[[Learner], Any]) -> Any:
    with learn.no_bar(), learn.no_logging():
        return train(learn)


def _picture(pixels: np.ndarray, i: int) -> Image.Image:
    return Image.fromarray(pixels[i])


class _Two(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = mlp(), mlp()

    def forward(self, x: Tensor) -> Tensor:
        return self.first(x) + self.second(x)


def _callbacks(data_dir: Path) -> Lines:
    "Three epochs on Colored MNIST as float32, from tensors to a trained model."
    data, lines = colored_mnist(data_dir / "mnist"), []
    splits, flags = (data.train, data.test), data.train.conflicting
    floats = [(part.x / 255, part.y) for part in splits]
    usual = [one_by_one(partial(_picture, part.x.permute(0, 2, 3, 1).contiguous().numpy()), part.y) for part in splits]

    def ours(make: Callable[[], Callback]) -> None:
        learn = Learner(tensor_dls(floats[0], floats[1]), mlp(), nn.CrossEntropyLoss(), fused_adam, cbs=make())
        _quietly(learn, lambda learn: learn.fit(3, 1e-3))

    def script(feeds: list[Any], fused: bool, epoch: Callable[[Script], None]) -> None:
        each = Script(feeds[0], feeds[1], flags, len(data.test.y), 256, mlp, fused)
        for _ in range(3):
            epoch(each)

    def bare(model: Callable[[], nn.Module], valid: Any) -> None:
        learn = Learner(tensor_dls(floats[0], valid), model(), nn.CrossEntropyLoss(), fused_adam)
        _quietly(learn, lambda learn: learn.fit(3, 1e-3))

    # Scoring trains two models, and shows them all items after each epoch.
    stages: list[tuple[str, Any, Any, Any]] = [
        ("Scoring", PeerPickingCallback, Script.scoring_epoch, partial(bare, _Two, list(map(torch.cat, zip(*floats))))),
        (
            "Gradient alignment",
            partial(GradientAlignmentCallback, flags),
            Script.alignment_epoch,
            partial(bare, mlp, floats[1]),
        ),
    ]
    for title, make, epoch, learner in stages:
        jobs = {"ours": partial(ours, make), "floor": partial(script, [sliced(*pair) for pair in floats], True, epoch)}
        seconds = take_turns(jobs | {"learner": learner}, 5)  # type: ignore[arg-type]
        slow = take_turns({"ours": jobs["ours"], "usual": partial(script, usual, False, epoch)}, 1, False)
        figures = {
            "Seconds": f"{np.median(seconds['ours']):.1f}",
            "÷ `Learner`": ratio(seconds, "ours", "learner"),
            "÷ bare loop": ratio(seconds, "ours", "floor"),
        }
        lines.append({"Three epochs": title} | figures | {"÷ conventional script": ratio(slow, "ours", "usual")})
    return lines


def _frozen(data_dir: Path) -> Lines:
    "Five epochs of a frozen `vision_learner` on 1,000 Waterbirds pictures at 96 pixels."
    lines, birds = [], cuts.waterbirds(data_dir).test
    for title, usual, others in (("With a shortcut", 475, 25), ("Without", 250, 250)):
        data = cuts.cut(birds, usual, others)
        photos = PhotoData(data.train, data.test.take(torch.randperm(len(data.test.y))[:200]), size=96, centre=True)
        trains: dict[str, Callable[[Learner], Any]] = {
            "plain": lambda learn: learn.fit_one_cycle(5),
            "ours": lambda learn: debias(learn, 5),
        }
        jobs = {name: partial(_quietly, models.VISION.learner(photos, 64), train) for name, train in trains.items()}
        seconds = take_turns(jobs, 1, False)  # type: ignore[arg-type]
        lines.append(
            {
                "Frozen `vision_learner`": title,
                "Seconds": f"{seconds['ours'][0]:.0f}",
                "`debias` ÷ plain fit": ratio(seconds, "ours", "plain"),
            }
        )
    return lines


def _small(data_dir: Path) -> Lines:
    "`debias` on small models that train from scratch, each with a shortcut."
    lines = []
    for name in ("amazon", "mnist-98"):
        [run] = Plan([name], ["debias"]).runs()
        trial = Trial(load_data(data_dir, run), run)
        jobs = {"plain": trial.fit, "ours": lambda trial=trial: debias(trial.learner(), trial.run.epochs)}
        seconds = take_turns(jobs, 3, False)  # type: ignore[arg-type]
        figures = {
            "Seconds": f"{np.median(seconds['ours']):.1f}",
            "`debias` ÷ plain fit": ratio(seconds, "ours", "plain"),
        }
        lines.append({"Small model": CASES[name].title} | figures)
    return lines


def _trained(data_dir: Path) -> Lines:
    "An audit of a trained `vision_learner`, with 800 training and 400 validation pictures at 112 pixels."
    data = cuts.cut(cuts.waterbirds(data_dir).test, 380, 20)
    photos = PhotoData(data.train, data.test.take(torch.randperm(len(data.test.y))[:400]), size=112, centre=True)
    learn = models.FINE_TUNED.learner(photos, 64)
    with learn.no_bar(), learn.no_logging():
        learn.fit(1)
        reading = read_trained(learn, Question())
        jobs: dict[str, Callable[[], Any]] = {
            "search": lambda: search_trained(learn, reading, Question()),  # After its first turn it reads nothing
            "get_preds": lambda: [learn.get_preds(n) for n in range(2)],
            "audit": lambda: audit(learn),
        }
        jobs["search"]()
        seconds = take_turns(jobs, 3, False)
    seconds["reading"] = list(np.subtract(seconds["audit"], seconds["search"]))
    figures = {f"Seconds of {name}": f"{np.median(seconds[name]):.1f}" for name in ("audit", "search", "get_preds")}
    return [figures | {"The audit less its search ÷ `get_preds`": ratio(seconds, "reading", "get_preds")}]


def _predictions(data_dir: Path) -> Lines:
    "Ten columns of categories and ten of amounts, one of which misleads."
    rng, n = np.random.default_rng(0), 1_000_000
    y = rng.integers(2, size=n)
    site = y ^ (rng.random(n) < 0.2)
    probs = expit(2 * (y + site - 1) + rng.normal(0, 2, n))
    columns = {f"kind {i}": np.array(list("abcdefgh"))[rng.integers(8, size=n) if i else site] for i in range(10)}
    table = pd.DataFrame(columns | {f"amount {i}": rng.normal(size=n).round(2) for i in range(10)})
    right = pd.Series((probs > 0.5) == y)
    jobs: dict[str, Callable[[], Any]] = {
        "ours": lambda: audit_predictions(y, probs, metadata=table),
        "pandas": lambda: [right.groupby([y, table[name]]).mean() for name in table],
    }
    seconds = take_turns(jobs, 1, False)
    figures = {"Seconds": f"{seconds['ours'][0]:.0f}", "÷ a `groupby` for each": ratio(seconds, "ours", "pandas")}
    return [{"`audit_predictions`": "A million, with 20 columns"} | figures]


def _swaps(data_dir: Path) -> Lines:
    "Epochs of an unfrozen `vision_learner`, on 256 Waterbirds pictures at 112 pixels."
    data = cuts.cut(cuts.waterbirds(data_dir).test, 128, 0)
    learn = models.FINE_TUNED.learner(PhotoData(data.train, data.test, size=112, crop=True, min_scale=0.5), 32)
    learn.unfreeze()
    learn.dls.loaders[1] = DataLoader([], bs=1)
    kinds = {"plain": HoldBatchNormCallback(), "style": SwapCallback("style"), "background": SwapCallback("background")}
    jobs = {name: partial(_quietly, learn, partial(Learner.fit, n_epoch=1, cbs=cb)) for name, cb in kinds.items()}
    seconds = take_turns(jobs, 3)  # type: ignore[arg-type]
    return [{"Swapped": name, "÷ a plain epoch": ratio(seconds, name, "plain")} for name in ("style", "background")]


_COMPARISON = """
import numpy as np
from ecsga_fastai import compare
rng, n = np.random.default_rng(0), 1_000_000
y = rng.integers(2, size=n)
site = np.array(list("abcdefgh"), object)[rng.integers(8, size=n)]
models = {name: 1 / (1 + np.exp(1 - 2 * y - rng.normal(0, 1, n))) for name in "ABC"}
"""


def _comparison(data_dir: Path) -> Lines:
    "Three models' probabilities on a million rows, by class and one of eight sites."
    exec(_COMPARISON, given := dict[str, Any]())
    y, site, probs = given["y"], given["site"], given["models"]
    jobs: dict[str, Callable[[], Any]] = {
        "ours": lambda: compare(probs, labels=y, by=site),
        "pandas": lambda: pd.DataFrame({name: (p > 0.5) == y for name, p in probs.items()}).groupby([y, site]).mean(),
    }
    seconds = take_turns(jobs, 3)
    with TemporaryDirectory() as folder:
        peak = commands.timed(Path(folder), "-c", f"{_COMPARISON}compare(models, labels=y, by=site)")[1]
    figures = {"Seconds": f"{np.median(seconds['ours']):.1f}", "÷ `groupby`": ratio(seconds, "ours", "pandas")}
    return [{"`compare`": "Three models, a million rows"} | figures | {"Peak MB, imports included": f"{peak:,.0f}"}]


def state_bytes(cb: Any) -> int:
    "The size of the tensors that `cb` keeps."
    sizes, seen, todo = {}, set(), [cb]
    while todo:
        value = todo.pop()
        if id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, Tensor):
            storage = (value.values() if value.is_sparse else value).untyped_storage()
            sizes[storage.data_ptr()] = storage.nbytes() * (5 if value.is_sparse else 1)  # Two int64 indices a float
        elif isinstance(value, list | tuple | dict):
            todo += value.values() if isinstance(value, dict) else value
        elif type(value).__module__.startswith("ecsga_fastai") and not hasattr(type(value), "__getitem__"):
            todo += [part for name, part in vars(value).items() if name != "dl"]
    return sum(sizes.values())


def _state(data_dir: Path) -> Lines:
    "What the callbacks keep for each of 20,000 items after three epochs, the twin aside."
    lines, flags = [], torch.arange(20_000) % 50 == 0
    for n_classes in (10, 1000):
        dls, line = tensor_dls((torch.randn(20_000, 16), torch.arange(20_000) % n_classes)), {"Classes": n_classes}
        for title, cb in (("scoring", PeerPickingCallback()), ("alignment", GradientAlignmentCallback(flags))):
            _quietly(
                Learner(dls, mlp(16, n_classes), nn.CrossEntropyLoss(), fused_adam, cbs=cb), lambda learn: learn.fit(3)
            )
            line[f"Bytes an item, {title}"] = round(state_bytes(cb) / 20_000)
        lines.append(line)
    return lines


RACES: dict[str, dict[str, Callable[[Path], Lines]]] = {
    "speed": {
        "audit": commands.audit_race,
        "frozen": _frozen,
        "callbacks": _callbacks,
        "predictions": _predictions,
        "small": _small,
        "trained": _trained,
        "swaps": _swaps,
        "comparison": _comparison,
    },
    "scaling": {"growth": commands.growth, "state": _state, "model": commands.model_growth},
}


def run_races(suite: str, data_dir: Path, results: Results) -> str:
    "Run the races of `suite` that `results` lacks, on two threads, and return their tables."

    def measure(race: Callable[[Path], Lines]) -> dict[str, Any]:
        torch.set_num_threads(2)
        torch.manual_seed(0)
        with flushed_denormals():
            return {"lines": race(data_dir), "note": hardware()}

    rows = [results.run(asdict(Run(suite, name)), partial(measure, race)) for name, race in RACES[suite].items()]
    return "\n\n".join(markdown(row["lines"]) for row in rows if row)

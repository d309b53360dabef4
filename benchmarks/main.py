"""Run the package's suites and those of this folder, by name."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from benchmarks.labels import run_labels
from benchmarks.shipping import run_shipping
from benchmarks.speed import RACES, run_races
from benchmarks.swaps import run_swap_ablations
from ecsga_fastai.bench import suites
from ecsga_fastai.bench.results import Results

# For each suite: its results file, and what runs it and returns its tables.
OWN: dict[str, tuple[str, Callable[[Path, Results], str]]] = {
    "labels": ("labels.jsonl", run_labels),
    "shipping": ("shipping.jsonl", run_shipping),
    "swap-ablations": ("swaps.jsonl", run_swap_ablations),
} | {name: ("speed.jsonl", partial(run_races, name)) for name in RACES}


def _run(name: str, data_dir: Path, folder: Path, show: bool) -> str:
    torch.set_num_threads(1)
    file, run = OWN[name]
    return run(data_dir, Results(folder / file, show))


def main(argv: list[str] | None = None) -> int:
    "Run the suites named in `argv`."
    return suites.main(argv, {name: partial(_run, name) for name in OWN})

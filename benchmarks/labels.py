"""The benchmark of several labels. A planted set, UC Merced, and the time that more labels take.

Every figure is that of the last epoch. On UC Merced a third of the pictures is set aside, and the audit of the rest
picks the object: of those that mostly stand with another, the one that is missed most without it.
"""

import time
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import numpy as np
import pandas as pd
from fastai.callback.core import Callback
from fastai.learner import Learner
from fastai.torch_core import set_seed
from sklearn.metrics import average_precision_score
from torch import Tensor, nn

from ecsga_fastai.auto.debias import audit, debias
from ecsga_fastai.auto.findings import Finding
from ecsga_fastai.auto.results import DebiasResult
from ecsga_fastai.auto.sources.labels import LABEL
from ecsga_fastai.bench.results import Results, Run, hardware, markdown, spread
from ecsga_fastai.callback.alignment import GradientAlignmentCallback
from ecsga_fastai.callback.peers import PeerPickingCallback
from ecsga_fastai.core.splits import ENOUGH
from ecsga_fastai.data.labels import PLANTED, digit_strips, uc_merced
from ecsga_fastai.defaults.learners import Choices, make_setup
from ecsga_fastai.models import mlp
from ecsga_fastai.networks.copies import clone_learner
from ecsga_fastai.readers.userdata import Columns, UserData, read_user_data
from ecsga_fastai.runs.state import evaluating, flushed_denormals
from ecsga_fastai.tensors import fused_adam, tensor_dls

SEEDS, SIDE = range(3), 128


def _logits(learn: Learner, x: Tensor) -> Tensor:
    with evaluating(learn.model.cpu()):
        return learn.model(x)


def planted(seed: int) -> dict[str, Any]:
    "For each way of training, each label's accuracy over its four groups; and the labels that `debias` names."
    train, test = digit_strips(seed=seed)

    def learner(*cbs: Callback) -> Learner:
        set_seed(seed)
        dls, model = tensor_dls((train.x, train.y), bs=128), mlp(train.x.shape[1], len(PLANTED))
        learn = Learner(dls, model, nn.BCEWithLogitsLoss(), fused_adam, cbs=list(cbs))
        return learn.remove_cbs([learn.progress, learn.recorder])

    learner(peers := PeerPickingCallback()).fit(10, 1e-3)
    learners = {
        "Plain training": learner(),
        "Alignment with the true flags": learner(GradientAlignmentCallback(train.conflicting)),
        "The two callbacks": learner(GradientAlignmentCallback(peers.scores)),
        "The same, forced on all labels": learner(GradientAlignmentCallback(peers.scores, labels=range(len(PLANTED)))),
    }
    for learn in learners.values():
        set_seed(seed)
        learn.fit_one_cycle(30, 3e-3)
    result = debias(learners.setdefault("`debias`", learner()), 30, 3e-3)
    found = {
        name: test.accuracy(_logits(learn, test.x)).double().round(decimals=4).tolist()
        for name, learn in learners.items()
    }
    return {"accuracy": found, "named": [int(name) for name, each in result.by_label.items() if each.shortcuts]}


def _merced(data_dir: Path) -> UserData:
    with TemporaryDirectory() as folder:
        uc_merced(data_dir)[["file", "labels"]].to_csv(file := Path(folder, "rows.csv"), index=False)
        return read_user_data(file, Columns("labels", image="file", label_delim=";"))


def _leaning_pair(result: DebiasResult) -> tuple[str, str, Finding]:
    "Of the objects that the model finds mostly beside another, the one whose held-out recall falls most without it."
    pairs = {}
    for name, each in result.by_label.items():
        for finding in (found for found in each.cues if found.view.startswith(LABEL)):
            other = finding.view.removeprefix(LABEL)
            cells = finding.table[finding.table["class"] == name].set_index("value").reindex([other, f"no {other}"])
            (n_with, n_alone), (beside, alone) = cells["items"], cells["plain"]
            if n_with > n_alone >= ENOUGH:
                pairs[name, other, finding] = beside - alone
    return max(pairs, key=pairs.__getitem__)


def merced(data_dir: Path, seed: int) -> dict[str, Any]:
    "Average precision where the object stands without the other, among all pictures that lack it; and over all labels."
    set_seed(seed)
    held = np.random.default_rng(seed).permutation(len((data := _merced(data_dir)).labels)) % 3 == 0
    setup = make_setup(data.take(~held), Choices(size=SIDE))
    x, truth = setup.encode(data.take(held))[1].tensors[0], cast(pd.DataFrame, data.present)[held] == 1
    name, other, finding = _leaning_pair(audit(setup.fast, 10))
    ways: dict[str, dict[str, Any]] = {
        "Plain training": {"use": "plain", "against": finding},
        "Against that other label": {"against": finding},
        "`debias` unasked": {},
    }
    found, alone = {}, ~(truth[name] & truth[other]).to_numpy()
    for title, options in ways.items():
        set_seed(seed)
        debias(learn := clone_learner(setup.fast), 10, **options)
        logits = pd.DataFrame(_logits(learn, x).numpy(), truth.index, truth.columns)
        found[title] = [
            round(float(average_precision_score(*pair)), 4)
            for pair in (
                (truth[name][alone], logits[name][alone]),
                (truth[name][~truth[other]], logits[name][~truth[other]]),
                (truth, logits),
            )
        ]
    return {"object": name, "other": other, "alone": int(truth[name][alone].sum()), "precision": found}


def timing(data_dir: Path) -> dict[str, Any]:
    "The seconds of the pass over UC Merced, of a search of all 17 labels, and of searches of one label each."
    data, seconds = _merced(data_dir), [time.perf_counter()]
    setup = make_setup(data, Choices(cached=False))
    seconds.append(time.perf_counter())
    audit(setup.fast, 10)
    seconds.append(time.perf_counter())
    alone, present = [], cast(pd.DataFrame, data.present)
    for name in data.classes[::4]:
        one = make_setup(replace(data, labels=present[name].astype(str), present=None), Choices())
        start = time.perf_counter()
        audit(one.fast, 10)
        alone.append(time.perf_counter() - start)
    looking, searching = np.diff(seconds).tolist()
    return {"pass": looking, "all": searching, "one": float(np.mean(alone)), "note": hardware()}


def _planted_table(rows: list[dict[str, Any]]) -> str:
    tables = {title: pd.DataFrame([row["accuracy"][title] for row in rows]) for title in rows[0]["accuracy"]}
    plain, marked = tables["Plain training"].mean(), PLANTED.numpy()
    return markdown(
        [
            {
                "Digit strips, accuracy over groups": title,
                "Two labels with a shortcut": spread(table.loc[:, marked].mean(axis=1)),
                "Four without": spread(table.loc[:, ~marked].mean(axis=1)),
                "Largest loss among those": f"{100 * max((plain - table.mean())[~marked].max(), 0):.1f}",
            }
            for title, table in tables.items()
        ]
    )


def _merced_table(rows: list[dict[str, Any]]) -> str:
    pairs, lines = " or ".join(sorted({f"{row['object']} without {row['other']}" for row in rows})), []
    for title in rows[0]["precision"]:
        table = pd.DataFrame([row["precision"][title] for row in rows])
        names = [
            "UC Merced, average precision",
            pairs.capitalize(),
            "The same, among those without the latter",
            "Mean of 17 labels",
        ]
        lines.append(dict(zip(names, [title, *(spread(table[column]) for column in table)])))
    return markdown(lines)


def _timing_line(rows: list[dict[str, Any]]) -> str:
    looking, every, one, note = (rows[0][key] for key in ("pass", "all", "one", "note"))
    return (
        f"An audit of UC Merced's 17 labels takes {(looking + every) / (looking + one):.2f} times that of one: "
        f"{looking:.0f} s for the default frozen ResNet-18, then {every:.0f} s of search in the place of {one:.1f} s "
        f"({note})."
    )


def run_labels(data_dir: Path, results: Results) -> str:
    "Run what `results` lacks, and return the tables."
    with flushed_denormals():
        parts = {
            _planted_table: [results.run(asdict(Run("strips", seed=n)), partial(planted, n)) for n in SEEDS],
            _merced_table: [results.run(asdict(Run("ucm", seed=n)), partial(merced, data_dir, n)) for n in SEEDS],
            _timing_line: [results.run(asdict(Run("ucm", "timing")), partial(timing, data_dir))],
        }
    return "\n\n".join(render(rows) for render, rows in parts.items() if all(rows))

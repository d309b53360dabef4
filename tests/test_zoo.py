"""Every kind of learner at every entry point, held to the same invariants. `make zoo` runs all the pairs."""

import json
import pickle
import random
import re
from contextlib import contextmanager
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
import zoo
from zoo import CUE, NAMES, TEST, VALID, Y

from ecsga_fastai import audit, compare, debias, repair
from ecsga_fastai.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore")


def answers(learn, dl=None):
    "The classes that `get_preds` gives."
    probs = learn.get_preds(dl=dl)[0]
    return (probs.flatten() > 0.5).long().numpy() if probs[0].numel() == 1 else probs.argmax(1).numpy()


def state_of(learn):
    model = learn.model
    return {
        "weights": {name: value.nan_to_num().tolist() for name, value in model.state_dict().items()},  # NaN != NaN
        "layers": [
            (each.training, len(each._forward_hooks), len(each._forward_pre_hooks))
            for each in model.modules()
            if not isinstance(each, torch.jit.ScriptModule)
        ],
        "parts": [id(each) for each in (model, learn.opt, learn.loss_func, *learn.cbs, *learn.dls.loaders)],
        "history": [list(row) for row in vars(learn.recorder).get("values", [])],
    }


@contextmanager
def untouched(learn):
    before = state_of(learn)
    try:
        yield
    finally:
        assert state_of(learn) == before, "the learner was changed"


def check_figures(accuracy, summary, said, rows):
    "The table's accuracy, and those on either side of the cue in the first sentences, are those of `said`."
    right, fits = said == Y[rows], (CUE == Y)[rows]
    assert accuracy == pytest.approx(right.mean(), abs=1e-4), "a figure is not that of get_preds"
    if "'cue'" in summary:
        told = f"right on {right[fits].mean():.0%} of the items that fit this pattern, and on {right[~fits].mean():.0%}"
        assert told in summary, "a sentence is not true of get_preds"


def check_export(animal):
    "Where fastai can export the learner at all."
    learn = animal.learn
    try:
        loaded = zoo.reloaded(learn, "again.pkl")
    except RuntimeError as error:
        assert re.search("ScriptModule|__getstate__|parametrized", str(error))
        return
    agree = answers(loaded, animal.test_dl(loaded)) == answers(learn, animal.test_dl(learn))
    is_half = any("16" in cb.name for cb in learn.cbs)  # An export computes in 32 bits
    assert agree.mean() >= (0.97 if is_half else 1), "the export answers otherwise"


def validation(animal):
    with untouched(learn := animal.learn):
        result = audit(learn, against={"cue": CUE[VALID]})
    check_figures(result.accuracy.at["all items", "plain"], result.summary, answers(learn), VALID)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def items(animal):
    said = answers(learn := animal.learn, animal.test_dl(learn))
    for n, form in enumerate(animal.forms.values()):
        with untouched(learn):
            result = audit(learn, items=form, against={"cue": CUE[TEST]} if n else None)
        if (n_used := result.findings.lead.table["items"].sum()) < len(said):  # The rest found a word
            assert f"from {n_used} of the {len(said)} items" in " ".join(str(result).split())
            result = audit(learn, items=form, against={"cue": CUE[TEST]})
        check_figures(result.accuracy.at["all items", "plain"], result.summary, said, TEST)


def new(animal):
    learn, form = animal.learn, [*animal.forms.values()][-1]
    with untouched(learn):
        summary = audit(learn, new=form).summary
    after, before = (answers(learn, animal.test_dl(learn)) == Y[TEST]).mean(), (answers(learn) == Y[VALID]).mean()
    assert f"is right on {after:.0%}, against {before:.0%} before" in summary, "a figure is not that of get_preds"


def repairing(animal):
    learn, form = animal.learn, next(iter(animal.forms.values()))
    before = answers(learn, animal.test_dl(learn))
    with untouched(learn):
        result = repair(learn, items=form, against={"cue": CUE[TEST]})
        told, state = result.accuracy.loc["all items"], state_of(learn)
        result.undo()
    check_figures(told["plain"], result.summary, before, TEST)
    if result.against:
        learn.model.load_state_dict({name: torch.tensor(value) for name, value in state["weights"].items()})
        check_figures(told["debiased"], "", answers(learn, animal.test_dl(learn)), TEST)
        check_export(animal)


def debiasing(animal):
    with animal.learn.no_logging():
        result = debias(animal.learn, 2, 2e-2, against={"cue": CUE[zoo.TRAIN]})
    assert f"gets {(answers(animal.learn) == Y[VALID]).mean():.0%} of its 128 validation" in result.action
    check_export(animal)


def comparing(animal):
    said = answers(learn := animal.learn, animal.test_dl(learn))
    with untouched(learn):
        found = compare({"it": learn, "its answers": said}, next(iter(animal.forms.values())), {"cue": CUE[TEST]})
    check_figures(found.table.at["it", "accuracy"], "", said, TEST)
    assert found.by_group["it"].equals(found.by_group["its answers"]), "a figure is not that of get_preds"


def ecsga(*words):
    "The command's standard output. Its refusals become errors again."
    from contextlib import redirect_stderr, redirect_stdout
    from io import StringIO

    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        status = main(list(map(str, words)))
    if status:
        raise ValueError(err.getvalue())
    return out.getvalue()


def model_flag(animal):
    "The model is named by a settings file that is merely found, unless its pickle names classes of the zoo's own."
    loaded = zoo.reloaded(animal.learn, "model.pkl")
    pd.read_csv(animal.file[0], dtype=str).assign(cue=CUE[TEST]).to_csv("test.csv", index=False)
    with open("model.pkl", "rb") as file, open("ecsga.toml", "w") as settings:
        named = ["--model", "model.pkl"] if re.search(rb"zoo\n|_dynamo", file.read()) else []
        settings.write('model = "model.pkl"')
    words = ["test.csv", *animal.file[1:], *named, "--label", "y", "--against", "cue"]
    told = json.loads(ecsga("audit", *words, "--out", "out", "--json"))
    said = answers(loaded, animal.test_dl(loaded))
    check_figures(told["held_out"]["plain"]["all items"], told["summary"], said, TEST)


def predict(animal):
    loaded = zoo.reloaded(animal.learn, "model.pkl")
    ecsga("predict", "model.pkl", *animal.file, "--out", "said.csv")
    said = NAMES[answers(loaded, animal.test_dl(loaded))]
    assert np.array_equal(pd.read_csv("said.csv")["predicted"], said), "the predictions are not those of get_preds"


ENTRIES = [validation, items, new, repairing, debiasing, comparing, model_flag, predict]
# Each refusal that is expected: the variants and entry points that it concerns, and words of its message.
REFUSALS = [
    ({zoo.exported}, {validation, new}, "no labelled validation set"),
    ({zoo.scripted, zoo.parametrised}, {repairing}, "linear layer with plain weights"),
    ({zoo.own_callback}, {repairing}, "did not answer as that layer does"),
]


def is_possible(kind, variant, entry):
    "Some learners read no files, and PyTorch pickles neither a scripted nor a parametrised layer."
    if entry in (model_flag, predict):
        return kind not in (zoo.hugging_face, zoo.bare) and variant not in (zoo.scripted, zoo.parametrised)
    return (variant, entry) != (zoo.exported, debiasing)


def cases():
    "All of them. CI runs the plain learners, and for each other variant and entry point a kind drawn by a seed."
    possible, draw = (
        [each for each in product(zoo.KINDS, zoo.VARIANTS, ENTRIES) if is_possible(*each)],
        random.Random(0),
    )
    drawn = {each[1:]: each for each in draw.sample(possible, len(possible))}.values()
    for each in possible:
        marks = [] if each[1] is zoo.plain or each in drawn else [pytest.mark.slow]
        yield pytest.param(*each, id="-".join(part.__name__ for part in each), marks=marks)


@pytest.mark.parametrize(("kind", "variant", "entry"), list(cases()))
def test_zoo(kind, variant, entry, tmp_path):
    (folder := tmp_path / "zoo").mkdir()
    animal = zoo.made(kind, variant, folder, 0 if entry is debiasing else 3)
    expected = [words for variants, entries, words in REFUSALS if variant in variants and entry in entries]
    try:
        entry(animal)
    except ValueError as refusal:
        if not any(words in str(refusal) for words in expected):
            raise

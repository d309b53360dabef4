"""Accuracy is won back on real data, and not lost where there is no shortcut."""

import re
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from helpers import audited, setup_of
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.utils.class_weight import compute_sample_weight

from ecsga_fastai import audit_predictions, group_accuracy
from ecsga_fastai.bench.cases import load_data
from ecsga_fastai.bench.experiment import Plan, run_experiment
from ecsga_fastai.bench.results import Results
from ecsga_fastai.data.cuts import amazon, cut
from ecsga_fastai.defaults.learners import Choices
from ecsga_fastai.defaults.mending import mended, predicted, question_of


def measured(data_dir, case, *methods):
    "On a seed that the manual's tables do not use."
    runs, results = Plan([case], methods, seeds=[7]).runs(), Results("runs.jsonl", echo=False)
    run_experiment(runs, data_dir, results)
    return [results.find(asdict(run)) for run in runs]


def test_the_two_callbacks_gain_five_points_on_cut_adult(data_dir):
    plain, aligned = measured(data_dir, "adult-cut", "vanilla", "ecs+ga")
    assert aligned["last"] >= plain["last"] + 0.05


@pytest.mark.parametrize(("case", "names"), [("pacs2", ["texture"]), ("amazon", ["topic", "book", "product"])])
def test_a_real_shortcut_is_found_named_and_removed(data_dir, case, names):
    plain, ours = measured(data_dir, case, "vanilla", "debias")
    assert ours["verdict"] == "shortcut" and all(name in ours["first"][0] for name in names)
    assert ours["last"] > plain["last"] + 0.1 and ours["worst"] > plain["worst"] + 0.3


def test_the_two_callbacks_act_on_a_real_shortcut_in_texts(data_dir):
    plain, ours = measured(data_dir, "amazon", "vanilla", "by-hand")
    assert ours["chosen"] == 1 and ours["worst"] > plain["worst"] + 0.3


@pytest.mark.parametrize("case", ["digits-random", "clusters-random", "stamp-random", "amazon-fair"])
def test_items_that_peers_have_given_up_on_are_no_shortcut(data_dir, case):
    by_hand, ours = measured(data_dir, case, "by-hand", "debias")
    assert by_hand["chosen"] == 0 and ours["verdict"] != "shortcut"


def test_without_a_shortcut_the_text_model_is_plain_and_matches_logistic_regression(data_dir):
    plain, ours = measured(data_dir, "amazon-fair", "vanilla", "debias")
    assert ours["verdict"] != "shortcut" and ours["last"] == plain["last"]
    data = load_data(data_dir, Plan(["amazon-fair"], ["vanilla"], seeds=[7]).runs()[0])
    for c in (1, 10):
        rival = make_pipeline(TfidfVectorizer(), LogisticRegression(C=c)).fit(data.train.x, data.train.y)
        assert plain["last"] >= rival.score(data.test.x, data.test.y)


def test_a_scikit_learn_model_is_audited_and_mended_from_its_predictions(data_dir):
    data = cut(amazon(data_dir), 1425, 75)
    words = TfidfVectorizer(min_df=2).fit(data.train.x)
    x, y, books = words.transform(data.train.x), data.train.y.numpy(), data.train.bias.numpy()
    probs = cross_val_predict(LogisticRegression(), x, y, method="predict_proba")
    metadata = {"noise": np.random.default_rng(0).random(len(y)), "category": books}
    [first] = (found := audit_predictions(y, probs, metadata=metadata)).shortcuts
    plain, ours, told = (
        group_accuracy(
            LogisticRegression().fit(x, y, weights).predict(words.transform(data.test.x)), data.test.y, data.test.bias
        )["worst_group"]
        for weights in (None, first.weights, compute_sample_weight("balanced", 2 * y + books))
    )
    assert (found.verdict, first.view) == ("shortcut", "category") and ours > max(told - 0.05, plain + 0.2)


@pytest.mark.slow
def test_waterbirds_and_its_hardest_controls(data_dir):
    [ours] = measured(data_dir, "birds", "debias")
    assert ours["verdict"] == "shortcut" and "seashore" in ours["first"][0] and ours["worst"] > 0.72
    for control in ("birds-place", "birds-place-noisy"):
        assert measured(data_dir, control, "debias")[0]["verdict"] != "shortcut"


def test_a_header_line_on_part_of_one_class_is_named_and_trained_away(data_dir):
    data, rng = cut(amazon(data_dir), 750, 750), np.random.default_rng(0)
    table = pd.DataFrame({"text": data.train.x, "y": data.train.y})
    has = rng.random(len(table)) < np.where(table["y"] == 1, 0.6, 0.05)
    table["text"] = table["text"].mask(has, "Forwarded by mailgate\n" + table["text"])
    [header] = [each for each in audited(table, text=("text",)).cues[:3] if re.search("forwarded|mailgate", each.name)]
    right = []
    for options in ({"use": "plain"}, {}):
        setup = setup_of(table, text=("text",))
        setup = mended(setup, Choices(), 10, question_of(setup, header.view), **options)[1]
        said = predicted(setup.whole(), list(data.test.x[::4])).idxmax(axis=1).astype(int)
        right.append(group_accuracy(list(said), data.test.y[::4])["mean_class"])
    assert right[1] > right[0] + 0.02

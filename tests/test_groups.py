"""Group metrics against worked examples and fairlearn (traps 14 to 17)."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from fairlearn.metrics import MetricFrame, demographic_parity_difference, equalized_odds_difference
from fastai.callback.tracker import SaveModelCallback
from helpers import learner, shortcut_data, text_case
from sklearn.metrics import accuracy_score

from ecsga_fastai import (
    GradientAlignmentCallback,
    GroupMetric,
    PeerPickingCallback,
    fairness,
    group_accuracy,
    group_table,
    pseudo_group_metrics,
)


def test_right_only_when_aligned():
    labels, bias = np.repeat([0, 0, 1, 1], [90, 10, 10, 90]), np.repeat([0, 1, 0, 1], [90, 10, 10, 90])
    expected = {"accuracy": 0.9, "unbiased": 0.5, "worst_group": 0, "aligned": 1, "conflicting": 0}
    assert group_accuracy(bias, labels, bias) == expected


def test_the_largest_group_may_be_the_worst():
    found = group_accuracy([1] * 6 + [0] * 2 + [1, 1], [0] * 8 + [1, 1], ["in"] * 9 + ["out"])
    assert found == {"accuracy": 0.4, "unbiased": 0.75, "worst_group": 0.25}


def test_without_bias_a_collapsed_class_shows_under_its_own_name():
    labels = [0] * 85 + [1] * 15
    assert group_accuracy([0] * 100, labels) == {"accuracy": 0.85, "mean_class": 0.5, "worst_class": 0}
    assert group_table([0] * 100, labels).to_dict("list") == {"label": [0, 1], "n": [85, 15], "accuracy": [1, 0]}


@pytest.mark.parametrize(("seed", "n_values"), [(0, 2), (1, 2), (2, 3), (3, 4)])
def test_against_fairlearn(seed, n_values):
    rng = np.random.default_rng(seed)
    preds, labels = rng.integers(0, 2, (2, 300))
    bias = pd.DataFrame({"place": rng.integers(0, n_values, 300), "time": rng.choice(["day", "night"], 300)})
    found = fairness(preds, labels, bias)
    assert found["dp"] == pytest.approx(1 - demographic_parity_difference(labels, preds, sensitive_features=bias))
    assert found["eqodd"] == pytest.approx(
        1 - equalized_odds_difference(labels, preds, sensitive_features=bias, agg="mean")
    )
    frame = MetricFrame(metrics=accuracy_score, y_true=labels, y_pred=preds, sensitive_features=bias.assign(y=labels))
    assert group_accuracy(preds, labels, bias)["unbiased"] == pytest.approx(frame.by_group.mean())


def test_bad_input():
    with pytest.raises(ValueError, match="1 values for 2 items"):
        group_table([0, 1], [0, 1], [0])
    with pytest.raises(ValueError, match="two classes"):
        fairness([0, 1, 2], [0, 1, 2], [0, 0, 1])
    with pytest.raises(ValueError, match="worst_class"):
        GroupMetric(name="worst_group")


def test_a_metric_follows_a_loader_that_sorts(tmp_path):
    learn = text_case(tmp_path, 0).learn
    bias = np.arange(len(learn.dls.valid_ds)) % 2
    learn.metrics = [GroupMetric(bias), GroupMetric()]
    learn.fit(1)
    preds, labels = learn.get_preds()
    expected = [group_accuracy(preds, labels, bias)["unbiased"], group_accuracy(preds, labels)["worst_class"]]
    assert list(learn.validate()[1:]) == pytest.approx(expected)
    assert math.isnan(learn.validate(ds_idx=0)[1])


def test_pseudo_groups_can_choose_the_epoch():
    x, y, _ = shortcut_data()
    learner(x, y, peers := PeerPickingCallback()).fit(5, 1e-2)
    with pytest.warns(UserWarning, match="too few"):
        metrics = pseudo_group_metrics(peers.scores)
    learn = learner(x, y, GradientAlignmentCallback(peers.scores), metrics=metrics)
    learn.fit(4, 1e-2, cbs=SaveModelCallback("pseudo_unbiased"))
    best = max(row[-1] for row in learn.recorder.values)
    right, flags = (learn.model(x[:40]).argmax(1) == y[:40]).float(), peers.scores.flags()[:40]
    parts = torch.stack([right[flags].mean(), right[~flags].mean()])
    assert list(learn.validate()[1:]) == pytest.approx([*parts.tolist(), best]) and parts.mean() == pytest.approx(best)

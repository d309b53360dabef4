"""The maths of the search, against scikit-learn and plain loops."""

import numpy as np
import pytest
import torch
from helpers import splits_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegression

from ecsga_fastai.core.estimates import Accuracy, skill_of
from ecsga_fastai.core.evidence import learnt_beyond_chance
from ecsga_fastai.core.items import Items
from ecsga_fastai.core.peers import linear_scores
from ecsga_fastai.core.probe import Probe, thinned
from ecsga_fastai.core.splits import copies_among, copy_groups, deal_folds, merge_groups
from ecsga_fastai.core.words import idf_of, tf_idf

seeds = st.integers(0, 10**6).map(np.random.default_rng)


@pytest.mark.parametrize("make", [np.asarray, sparse.csr_matrix])
def test_a_probe_is_balanced_logistic_regression_on_the_other_folds(make):
    rng = np.random.default_rng(0)
    y, folds = rng.choice(3, 300, p=[0.7, 0.2, 0.1]), np.arange(300) % 3
    x = (rng.normal(size=(300, 5)) + np.eye(5)[y]).astype("float32")
    unit = (x - x.mean(0)) / x.std(0) if make is np.asarray else x
    unit = unit / np.sqrt(np.square(unit).sum(1).mean())
    found = torch.from_numpy(Probe(make(x), y, 3, folds, np.ones(300)).held_out(0.01)).softmax(1)
    for fold in range(3):
        model = LogisticRegression(C=1 / (0.01 * 200), class_weight="balanced", tol=1e-8)
        expected = model.fit(unit[folds != fold], y[folds != fold]).predict_proba(unit[folds == fold])
        assert np.allclose(found[folds == fold], expected, atol=0.02)


def test_a_shift_that_explains_the_labels_leaves_a_probe_nothing_to_learn():
    y = np.arange(400) % 2
    site = y ^ (np.arange(400) < 40)
    probe = Probe(np.eye(2, dtype="float32")[site], y, 2, np.zeros(400, int), np.ones(400))
    assert np.abs(np.diff(probe.fitted(np.eye(2), 1e-4, np.log([[0.9, 0.1], [0.1, 0.9]])[site]))).max() < 0.05


@given(seeds)
def test_thinning_keeps_small_cells_and_the_weight_of_large_ones(rng):
    cells = rng.choice(3, 5000, p=[0.9, 0.08, 0.02])
    weights = thinned(cells, np.ones(5000, bool), 1500, rng)
    assert (weights[cells == 2] == 1).all() and abs((weights > 0).sum() - 1500) < 150
    assert np.allclose(np.bincount(cells, weights), np.bincount(cells), rtol=0.15)


@given(seeds)
def test_learnt_beyond_chance_equals_a_loop(rng):
    labels = np.arange(42) % 3  # Classes so small that every item weighs the same
    guesses, preds = rng.integers(3, size=(2, 42))
    flags, beyond = labels != guesses, []
    for i in np.flatnonzero(flags):
        peers = [j for j in range(42) if not flags[j] and guesses[j] == guesses[i]]
        beyond.append(int(preds[i] == labels[i]) - sum(int(preds[j] == labels[i]) for j in peers) / max(len(peers), 1))
    assert learnt_beyond_chance(splits_of(labels), guesses, flags, preds).value == pytest.approx(np.mean(beyond))


@pytest.mark.parametrize(("n", "copies", "truth"), [(60, 1, 0.9), (400, 1, 0.7), (200, 4, 0.8)])
def test_an_interval_holds_the_true_accuracy_nineteen_times_in_twenty(n, copies, truth):
    rng, groups = np.random.default_rng(0), np.arange(n).repeat(copies)
    splits = splits_of((groups < 0.3 * n).astype(int), groups)
    found = [Accuracy.of((rng.random(n) < truth)[groups], splits) for _ in range(1000)]
    assert 0.93 <= np.mean([each.low <= truth <= each.high for each in found]) <= 0.99


@pytest.mark.parametrize("copies", [1, 4])
def test_standard_errors_are_those_of_chance_even_with_copies(copies):
    rng, labels = np.random.default_rng(0), (np.arange(200) < 40).astype(int).repeat(copies)
    splits, z = splits_of(labels, np.arange(200).repeat(copies)), []
    for _ in range(300):
        z.append(skill_of(splits, rng.integers(2, size=200).repeat(copies)).z)
    assert np.std(z) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(("n", "width"), [(300, 20), (9000, 100)])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_near_copies_are_tied_and_strangers_are_not(n, width, noise):
    rng, patient = np.random.default_rng(0), np.arange(n) // 3
    groups = copy_groups(rng.normal(size=(n // 3, width))[patient] + noise * rng.normal(size=(n, width)))
    whole = (groups.reshape(-1, 3).std(1) == 0).mean()
    assert whole > (0.85 if noise and n > 5000 else 0.999) and np.bincount(groups).max() == 3


def test_common_values_are_not_copies():
    assert len(set(copy_groups(np.eye(4)[np.arange(400) % 4]))) == 400


def test_copies_in_a_test_set_are_found_and_only_those():
    rng = np.random.default_rng(0)
    known = rng.normal(size=(500, 300)).astype("float32")
    new = np.vstack([known[:5], known[5:10] + 0.05 * rng.normal(size=(5, 300)), rng.normal(size=(90, 300))])
    assert copies_among(new.astype("float32"), known).tolist() == [True] * 10 + [False] * 90


@given(seeds)
def test_no_group_is_split_whichever_way_it_was_tied(rng):
    first, second = rng.integers(150, size=(2, 200))
    folds = deal_folds(rng.integers(2, size=200), merge_groups(first, second), 4, rng)
    assert all(len(set(folds[ties == tie])) == 1 for ties in (first, second) for tie in set(ties))


@given(seeds)
def test_tf_idf_equals_scikit_learn(rng):
    present = rng.random((30, 12)) < 0.4
    expected = TfidfTransformer().fit_transform(present[:, present.sum(0) > 1]).toarray()
    bags = list(map(np.flatnonzero, present))
    assert np.allclose(tf_idf(bags, idf_of(bags)).toarray(), expected, atol=1e-6)


@pytest.mark.parametrize("accuracy", [0.8, 0.85, 0.9, 0.95])
def test_a_bell_shaped_cue_has_a_third_of_its_mistakes_flagged_at_most(accuracy):
    rng, labels = np.random.default_rng(0), np.arange(40_000) % 2
    cue = 2 * labels * float(torch.special.ndtri(torch.tensor(accuracy))) + rng.normal(size=40_000)
    scores = linear_scores(cue[:, None], splits_of(labels), Items(torch.from_numpy(labels)))
    assert scores.flags().sum() < 0.35 * (scores.predicted.numpy() != labels).sum()


def test_linear_peers_never_judge_an_item_that_they_have_learnt_by_heart():
    labels = np.arange(400) % 2
    one_word_each = sparse.eye(400, dtype="float32", format="csr")
    scores = linear_scores(one_word_each, splits_of(labels), Items(torch.from_numpy(labels)))
    assert (scores.predicted.numpy() == labels).mean() < 0.6

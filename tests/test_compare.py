"""`compare` against fairlearn and scikit-learn, its intervals in a simulation, and the gate."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fairlearn.metrics import MetricFrame
from helpers import patients, trained_tabular
from sklearn.calibration import calibration_curve
from sklearn.metrics import accuracy_score

from ecsga_fastai import audit, compare, repair, save_groups
from ecsga_fastai.cli.main import main
from ecsga_fastai.core.paired import GroupAccuracies


def two_models(n=4000, seed=0):
    rng, y = np.random.default_rng(seed), np.arange(n) % 2
    site, sign = y ^ (rng.random(n) < 0.1), 2 * rng.normal(2 * y) - 2
    models = {"plain": 1 / (1 + np.exp(-sign - 4.4 * (site - 0.5))), "debiased": 1 / (1 + np.exp(-sign))}
    return models, y, site


def test_figures_are_fairlearns_and_calibration_is_scikit_learns():
    models, y, site = two_models()
    found = compare(models, labels=y, by=site)
    for name, p in models.items():
        groups = {"y": y, "site": site}
        frame = MetricFrame(metrics=accuracy_score, y_true=y, y_pred=p > 0.5, sensitive_features=groups)
        assert np.allclose(found.by_group[name], frame.by_group)
        told = found.table.loc[name, ["accuracy", "mean of groups", "worst group"]]
        assert np.allclose(told, [frame.overall, frame.by_group.mean(), frame.group_min()])
        for rows, error in (
            (y == y, found.table.at[name, "calibration error"]),
            (site == 1, found.calibration.at["1", name]),
        ):
            true, said = calibration_curve(y[rows], p[rows], n_bins=10)
            sizes = np.histogram(p[rows], 10, (0, 1))[0]
            assert error == pytest.approx(np.average(abs(true - said), weights=sizes[sizes > 0]), abs=1e-4)


def test_the_sentence_gives_the_share_at_which_the_two_are_equal():
    models, y, site = two_models()
    gains = ((models["debiased"] > 0.5) == y) * 1.0 - ((models["plain"] > 0.5) == y)
    turn = next(s for s in np.arange(0, 1, 1e-4) if s * gains[site != y].mean() + (1 - s) * gains[site == y].mean() > 0)
    wanted = f"'debiased' wins once exceptions are over {turn:.0%} of what you meet; they are {(site != y).mean():.0%}"
    assert wanted in compare(models, labels=y, by=site).summary
    assert (
        "too few to tell" in compare({name: p[:20] for name, p in models.items()}, labels=y[:20], by=site[:20]).summary
    )


def simulated(rng, rates, copies):
    "Two models that share most of their luck. A patient's items share half of theirs."
    cells = rng.choice(4, 600, p=[0.4, 0.1, 0.1, 0.4]).repeat(copies)
    clusters, shape = np.arange(600).repeat(copies), (2, len(cells))
    luck = np.where(rng.random(shape[1]) < 0.7, rng.random(600)[clusters], rng.random(shape[1]))
    right = np.where(rng.random(shape) < 0.8, luck, rng.random(shape)) < rates[:, cells]
    return right, cells, clusters if copies > 1 else None


@pytest.mark.parametrize("copies", [1, 4])
def test_the_intervals_cover_the_truth_93_to_97_times_in_100(copies):
    rng, rates, covered = np.random.default_rng(0), np.array([[0.95, 0.45, 0.6, 0.9], [0.85, 0.65, 0.8, 0.82]]), []
    whole, mean, worst = rates @ [0.4, 0.1, 0.1, 0.4], rates.mean(1), rates.min(1)
    truths = [whole[0], mean[0], worst[0], *(each[1] - each[0] for each in (whole, mean, worst))]
    for _ in range(700):
        right, cells, clusters = simulated(rng, rates, copies)
        pooled, each = GroupAccuracies(right, 0 * cells, clusters), GroupAccuracies(right, cells, clusters)
        told = [pooled.mean(0), each.mean(0), each.worst(0)]
        told += [pooled.mean_difference(1, 0), each.mean_difference(1, 0), each.worst_difference(1, 0)]
        low, high = each.of_groups(0)
        groups = ((low <= rates[0]) & (rates[0] <= high)).mean()
        covered.append([*(one.low <= truth <= one.high for one, truth in zip(told, truths)), groups])
    assert all(0.93 <= share <= 0.97 for share in np.mean(covered, 0)), np.mean(covered, 0)


@pytest.mark.parametrize("copies", [1, 4])
def test_the_gate_fails_an_equal_model_one_time_in_twenty_at_most(copies):
    rng, rates, failed = np.random.default_rng(0), np.array([[0.9, 0.6, 0.7, 0.9]] * 2), []
    for _ in range(200):
        right, cells, clusters = simulated(rng, rates, copies)
        models = dict(zip("ab", np.where(right, cells // 2, 1 - cells // 2)))
        failed.append(bool(compare(models, labels=cells // 2, by=cells % 2, groups=clusters).failures(baseline="a")))
    assert np.mean(failed) <= 0.05


def test_a_missing_or_small_group_is_no_pass():
    y, site = np.arange(200) % 2, np.where(np.arange(200) < 9, "rare", "usual")
    found = compare({"perfect": y}, labels=y, by=np.where(np.arange(200) == 10, "lone", site))
    assert "No item is in '1' with 'lone'" in found.failures(0.5)[0] and "'0' with 'rare' (5)" in found.failures(0.5)[1]
    assert found.failures(0.5, min_group_size=0) == [] and "Too small" in repr(found)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m, y, s: compare(m, labels=y, by=s[1:]), "3,999 values for 4,000"),
        (lambda m, y, s: compare({"a": m["plain"][1:]}, labels=y, by=s), "3,999 values for 4,000"),
        (lambda m, y, s: compare({"a": np.ones((4000, 3)) / 3}, labels=y, by=s), "classes"),
        (lambda m, y, s: compare(m, by=s), "need `labels`"),
        (lambda m, y, s: compare(m, labels=y), "nothing to find groups in"),
        (lambda m, y, s: compare(list(m), labels=y), "dictionary"),
        (lambda m, y, s: compare(m, labels=y, by=np.arange(4000).astype(str)), "too many groups"),
        (lambda m, y, s: compare(m, labels=y, by=s).failures(55), "such as 0.55"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(*two_models())


def test_predictions_in_another_order_follow_their_index_or_get_a_warning():
    models, y, site = two_models()
    table = pd.DataFrame({"y": y, "site": site}, [f"r{i}" for i in range(4000)])
    shuffled = pd.Series(models["plain"], table.index).sample(frac=1, random_state=0)
    found = compare({"a": models["plain"], "b": shuffled}, table, "site", labels="y")
    assert found.by_group["a"].equals(found.by_group["b"])
    with pytest.warns(UserWarning, match="in their order"):
        compare({"b": shuffled.to_numpy()}, table, "site", labels="y")


def test_the_page_keeps_names_as_text_and_replaces_no_other_file(opened):
    models, y, site = two_models()
    found = compare({"<script>alert(1)</script>": models["plain"], "b": models["debiased"]}, labels=y, by=site)
    assert "<script>alert(1)</script>" in opened(found.save(found.save("page.html")))
    Path("mine.html").write_text("mine")
    with pytest.raises(FileExistsError):
        found.save("mine.html")


def test_learners_files_findings_and_the_command_line_agree(capsys):
    train, test = patients(3000), patients(1200, 0.5, seed=1)
    plain, mended = trained_tabular(train), trained_tabular(train)
    repair(mended, against="ward")
    for name, learn in {"plain": plain, "mended": mended}.items():
        learn.export(Path(f"{name}.pkl").absolute())
    found, first = compare({"plain": plain, "mended": "mended.pkl"}, test, "ward"), audit(plain).shortcuts[0]
    for by in (None, first, save_groups(audit(plain, items=test, against="ward"), "groups.csv")):
        assert compare({"plain": plain, "mended": mended}, test, by).by_group.equals(found.by_group)
    with pytest.warns(UserWarning, match="also training items"):
        compare({"plain": plain}, train, "ward")
    test.to_csv("test.csv", index=False)
    limit = str(found.table["worst group"].mean().round(2))

    def gate(*words):
        capsys.readouterr()
        status = main(["compare", "test.csv", "--label", "y", "--json", *words])
        return status, json.loads(capsys.readouterr().out)

    for name, status in {"plain": 3, "mended": 0}.items():
        for by in (["--by", "ward"], ["--by", "groups.csv"], []) if status else (["--by", "ward"],):
            code, told = gate("--model", f"{name}.pkl", *by, "--min-worst-group", limit)
            assert (code, told["passed"]) == (status, not status)
            assert np.allclose([group[f"{name}.pkl"] for group in told["groups"]], found.by_group[name])
    code, told = gate("--model", "plain.pkl", "--baseline", "mended.pkl", "--by", "ward", "--save-groups", "g.csv")
    assert code == 3 and "clearly worse" in told["failures"][0] and len(pd.read_csv("g.csv")) == 1200
    with pytest.raises(SystemExit):
        gate("--model", "plain.pkl", "--min-worst-group", "55")


def test_the_command_reads_probabilities_with_a_decimal_comma(capsys):
    rng, y = np.random.default_rng(0), np.arange(120) % 2
    rows = pd.DataFrame({"y": y, "site": rng.choice(["a", "b"], 120), "p": (0.3 * y + 0.7 * rng.random(120)).round(4)})
    rows.to_csv("t.csv", index=False, sep=";", decimal=",")
    assert main(["compare", "t.csv", "--label", "y", "--predictions", "p", "--by", "site", "--json"]) == 0
    told = json.loads(capsys.readouterr().out)["models"]["p"]
    assert told["accuracy"] == pytest.approx(((rows["p"] > 0.5) == y).mean(), abs=1e-3)

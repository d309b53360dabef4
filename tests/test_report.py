"""Plots, clues and the HTML report (traps 17 and 23)."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from fastai.learner import load_learner
from helpers import CASES, learner, shortcut_data, vision_case, write_images

from ecsga_fastai import (
    BiasInterpretation,
    BiasScores,
    GradientAlignmentCallback,
    GroupMetric,
    PeerPickingCallback,
    audit,
    audit_predictions,
    debias,
    plot_cams,
    plot_contributions,
    plot_epochs,
    plot_groups,
    plot_peers,
    plot_precision_recall,
    tensor_dls,
    write_report,
)
from ecsga_fastai.auto.examples import extremes
from ecsga_fastai.bench.sets import natural_file
from ecsga_fastai.cli.main import main
from ecsga_fastai.core.items import Items
from ecsga_fastai.report.clues import find_clues
from ecsga_fastai.report.drawing import png
from ecsga_fastai.report.samples import Samples

HOSTILE = "<img src=x onerror=alert(1)>"


def test_hostile_sentences_classes_and_columns_stay_text(opened):
    _, y, flags = shortcut_data()
    cues = y ^ (torch.rand(len(y)) < 0.2)
    texts = [f"{HOSTILE} {'ab'[label ^ flag]} {'cd'[cue]}" for label, flag, cue in zip(y, flags, cues)]
    labels = np.array([HOSTILE + "$\\x$", "{{ 7*7 }}</table>"])[y]
    pd.DataFrame({"text": texts, "y": labels}).to_csv("a.csv", index=False)
    assert main(["audit", "a.csv", "--label", "y", "--text", "text", "--out", "out", "--epochs", "4"]) == 0
    text = opened("out/report.html")
    assert f"{HOSTILE} a c" in text and f"{HOSTILE}$\\x$" in text and "{{ 7*7 }}</table>" in text
    first = text[: text.index("How it was measured")]
    assert first.index("verdict") < first.index("ecsga ") < first.index("How bad") < first.index("95% interval")
    assert not any(term in first for term in ("peers", "aligned", "middling", "standard error", "flagged"))


def test_a_folder_without_conflicts_says_so(opened, tmp_path):
    from PIL import Image

    for i in range(24):
        (folder := tmp_path / "pics" / ("sea bird", HOSTILE)[i % 2]).mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (20, 20), (255 * (i % 2), i, 90)).save(folder / f'">{HOSTILE}{i}.png')
    assert main(["audit", "pics", "--out", "out", "--size", "32"]) == 0
    text = opened("out/report.html")
    assert "Should it go by" in text and f'sea bird/">{HOSTILE}' in text and "--remedy swap" in text


@pytest.mark.parametrize("make", CASES)
def test_every_kind_of_learner_can_be_shown(make, tmp_path):
    case = make(tmp_path, 0)
    interp = BiasInterpretation(case.learn.dls, torch.tensor(case.ids) / 52)
    shown = interp.show_samples(2)
    if make is vision_case:
        reds = [ax.images[0].get_array()[112, 112, 0] for ax in shown.axes if ax.images]
        ids = [sorted(i for i in case.ids if i % 3 == c) for c in range(3)]
        assert reds == [i for row in ids for i in row[:2] + [j for j in row[::-1][:2] if j / 52 >= 0.8]]
    elif "text" in shown:
        assert shown["text"].str.split().str.len().tolist() == [case.ids[i] + 1 for i in shown.index]
    else:
        assert np.allclose(shown["id" if "id" in shown else "x0"] * 100, shown["score"] * 52, atol=1e-3)
    assert "<h1>" in write_report(case.learn.dls, debias(case.learn, 1), "report.html").read_text()


def test_flags_are_counted_for_each_class():
    y = (torch.arange(100) >= 85).long()
    interp = BiasInterpretation(tensor_dls((torch.rand(100, 2), y)), torch.arange(100) >= 80)
    assert interp.flags_per_class().to_dict("list") == {"items": [85, 15], "flagged": [5, 15], "share": [5 / 85, 1]}


def test_clues_are_found_where_they_are_and_only_there():
    rng, flags, labels = np.random.default_rng(0), np.arange(600) < 60, np.arange(600) % 2
    noise = pd.DataFrame(rng.normal(size=(600, 30))).assign(shade=rng.choice(list("abc"), 600))
    assert find_clues(Samples(rows=noise), labels, flags).empty
    found = find_clues(Samples(rows=noise.assign(dose=np.where(labels ^ flags, np.nan, 1.0))), labels, flags)
    assert found[["clue", "value", "label", "unflagged", "flagged"]].to_numpy().tolist() == [
        ["dose", "1", 0, 1, 0],
        ["dose", "missing", 1, 1, 0],
    ]


def test_the_figures_draw_what_was_recorded():
    x, y, flags = shortcut_data()
    learner(x, y, peers := PeerPickingCallback()).fit(4, 1e-2)
    learn = learner(
        x, y, align := GradientAlignmentCallback(peers.scores, parts=[]), metrics=GroupMetric(x[:40, 2:].argmax(1))
    )
    learn.fit(3)
    interp = BiasInterpretation(learn.dls, peers.scores)
    assert interp.confusion().loc[0, 1] == (peers.scores.flags() & (y == 0)).sum()
    assert sum(bar.get_height() for bar in interp.plot_scores().axes[0].patches) == 400
    assert list(plot_epochs({"GA": learn}).axes[0].lines[0].get_ydata()) == [row[2] for row in learn.recorder.values]
    assert np.allclose(*(line.get_ydata() for line in plot_contributions(align).axes[1].lines), rtol=1e-4)
    assert len(plot_peers(peers.scores, flags).axes[0].collections[1].get_offsets()) == flags.sum()
    assert "AP 1.000" in plot_precision_recall(flags, flags).axes[0].lines[0].get_label()
    several = plot_groups(y, y, {"a": flags, "b": torch.arange(400) % 3})
    assert several.axes[0].images[0].get_array().shape == (2, 6) and png(several) and png(interp.plot_confusion())
    with pytest.raises(ValueError, match="convolutional"):
        plot_cams({"plain": learn})


def test_activation_maps_leave_the_model_alone(tmp_path):
    learn = vision_case(write_images(tmp_path), 0).learn
    assert sum(bool(ax.images) for ax in plot_cams({"a": learn, "b": learn}, [0, 3]).axes) == 6
    assert all(p.grad is None for p in learn.model.parameters()) and learn.model.training


def test_a_hostile_column_stays_text_in_the_name_the_command_and_the_notebook(opened):
    x, y, flags = shortcut_data(600)
    site = np.array([HOSTILE, "</code><script>alert(1)</script>"])[y ^ flags]
    pd.DataFrame({HOSTILE: site, "a": x[:, 0], "b": x[:, 1], "y": y}).to_csv("a.csv", index=False)
    assert main(["audit", "a.csv", "--label", "y", "--out", "out"]) == 0
    text = opened("out/report.html")
    assert f"takes a shortcut: it goes by the column '{HOSTILE}'" in text and f"--against '{HOSTILE}'" in text
    html = audit(learner(x, y), 2, against=pd.Series(site, name=HOSTILE))._repr_html_()
    assert "&lt;img" in html and "<script" not in html and "<img" not in html


def test_usual_items_are_ranked_where_their_scores_are_all_zero():
    other = torch.tensor([1e-9, 1e-20, 1e-12, 0.9])
    items, probs = Items(torch.zeros(4).long()), torch.stack([1 - other, other], 1)
    scores = BiasScores(1 - probs[:, 0], items=items, probs=probs, peers=probs)
    assert [part.tolist() for part in extremes(scores, np.ones(4, bool), 4)] == [[1, 2, 0], [3]]


def test_the_command_on_the_page_trains_a_model_without_the_leak(data_dir, opened):
    assert main(["audit", str(natural_file(data_dir, "titanic")), "--label", "label", "--out", "out"]) == 0
    command = next(line for line in opened("out/report.html").splitlines() if line.startswith("ecsga train"))
    assert main(shlex.split(command)[1:]) == 0
    model, rows = (
        load_learner(Path(shlex.split(command)[-1], "model.pkl")),
        pd.read_csv(natural_file(data_dir, "titanic"))[:20],
    )
    for _, row in rows.iterrows():
        assert torch.equal(model.predict(row)[2], model.predict(row.drop("boat"))[2])


def test_the_price_is_given_for_each_class_and_on_the_first_screen(opened):
    rng = np.random.default_rng(0)
    y = (rng.random(2000) < 0.3).astype(int)
    site = y ^ (rng.random(2000) < 0.2)
    probs = 1 / (1 + np.exp(-2 * (y + site - 1.3) - rng.normal(0, 1.5, 2000)))
    text = opened(write_report(None, audit_predictions(y, probs, metadata={"site": site}), "r.html"))
    right = (probs > 0.5) == y
    assert all(f"all '{c}' items\t{right[y == c].mean():.0%}\t" in text for c in (0, 1))
    right = (probs > probs.mean()) == y  # The threshold at which the classes weigh alike
    usual, exceptions = (np.mean([right[(y == c) & ((site == c) == fits)].mean() for c in (0, 1)]) for fits in (1, 0))
    top = text[: text.index("95% interval")]
    assert f"from {exceptions:.0%} to" in top and f"and from {usual:.0%} to" in top

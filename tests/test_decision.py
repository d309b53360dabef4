"""Each rule of the decision from either side, and how often it rings by chance."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, splits_of

from ecsga_fastai.auto.decision import RULES, SearchFigures, decide
from ecsga_fastai.core.estimates import Accuracy, Estimate, skill_of
from ecsga_fastai.core.evidence import Evidence, RemedyTrial, Role, measure
from ecsga_fastai.core.pattern import Pattern

MODEL = Estimate(0.9, 0.02)


def accuracy(value, n=1000, error=0.01):
    return Accuracy(value, error, value - 2 * error, value + 2 * error, n)


def cue(role, alone=0.75, follows=0.3, error=0.02, exceptions=100, without=None, **more):
    "SearchFigures for two classes."
    sides = accuracy(0.9), accuracy(0.9 - follows, exceptions)
    lean, without = Estimate(2 * alone - 1, 0.02), without and accuracy(without)
    return Evidence(role, 0.5, accuracy(alone), lean, *sides, Estimate(follows, error), without, **more)


def tried(flagged=80, near=20, learnt=0.6, agrees=0.85, contradicts=0.8):
    "The costly figures of a cue that was trained against."
    trial = RemedyTrial(accuracy(agrees), accuracy(contradicts), Estimate(learnt, 0.02))
    return {"pattern": Pattern(0.8, flagged, near), "trial": trial}


PATTERN, NO_PATTERN = {"alone": 0.88, **tried()}, tried(flagged=0, contradicts=0.9)
# The rule, the cue's role, figures that meet the rule, and the change with which they just miss it.
EDGES = [
    ("gaps", Role.GAPS, {"alone": 0.851}, {"alone": 0.849}),
    ("leak", Role.COLUMN, {"alone": 0.976, "without": 0.8}, {"alone": 0.974}),
    ("leak", Role.COLUMN, {"alone": 0.99, "without": 0.96}, {"without": 0.97}),
    ("outside", Role.METADATA, {"follows": 0.101}, {"follows": 0.099}),
    ("outside", Role.METADATA, {"error": 0.15}, {"error": 0.16}),
    ("outside", Role.TRACE, {"exceptions": 15}, {"exceptions": 14}),
    ("pattern", Role.VIEW, PATTERN, {"alone": 0.849}),
    ("pattern", Role.VIEW, PATTERN, {"follows": 0.09}),
    ("pattern", Role.VIEW, PATTERN | tried(flagged=44, near=56), tried(flagged=42, near=58)),
    ("pattern", Role.VIEW, PATTERN | tried(flagged=15, near=0), tried(flagged=14, near=0)),
    ("pattern", Role.VIEW, PATTERN | tried(learnt=0.31), tried(learnt=0.29)),
    ("pattern", Role.VIEW, PATTERN | tried(contradicts=0.71), tried(contradicts=0.69)),
    ("pattern", Role.OWN, PATTERN | tried(flagged=77, near=23), tried(flagged=75, near=25)),
    ("pattern", Role.COLUMN, PATTERN | {"alone": 0.89}, {"alone": 0.87}),
    ("lost", Role.COLUMN, {"new": cue(Role.COLUMN, 0.649, 0.6)}, {"new": cue(Role.COLUMN, 0.651, 0.6)}),
    ("lost", Role.COLUMN, {"new": cue(Role.COLUMN, 0.5, 0.04)}, {"new": cue(Role.COLUMN, 0.5, 0.038)}),
    ("few", Role.VIEW, PATTERN | {"exceptions": 14, "error": 0.2}, {"exceptions": 15}),
    ("untested", Role.METADATA, {"alone": 0.901, "exceptions": 5}, {"alone": 0.899}),
    ("ahead", Role.COLUMN, {"alone": 0.86, "without": 0.78}, {"without": 0.8}),
    ("ahead", Role.COLUMN, {"alone": 0.851, "without": 0.6}, {"alone": 0.849}),
    ("ahead", Role.COLUMN, {"without": 0.5, "confined": True}, {"confined": False}),
    ("pattern", Role.OWN, PATTERN | tried(flagged=88, near=12, learnt=0.15), tried(flagged=87, near=13, learnt=0.15)),
    ("partly", Role.VIEW, PATTERN | tried(learnt=0.11), tried(learnt=0.09)),
    ("unsure", Role.UNSURE, {"follows": 0.101}, {"follows": 0.099}),
    ("tells", Role.WORDS, {"alone": 0.901}, {"alone": 0.899}),
    ("as good", Role.VIEW, {"alone": 0.906}, {"alone": 0.904}),
    ("pays", Role.OWN, NO_PATTERN, tried(flagged=0, contradicts=0.9, agrees=0.69)),
]


def reasons(row, **more):
    return [ruling.reason for ruling in decide(SearchFigures({"cue": row}, MODEL, **more)).findings.values()]


@pytest.mark.parametrize(("rule", "role", "figures", "change"), EDGES)
def test_a_rule_holds_on_one_side_of_its_threshold_only(rule, role, figures, change):
    assert reasons(cue(role, **figures)) == [rule]
    assert reasons(cue(role, **figures | change)) != [rule]


def test_every_rule_is_tested_and_stands_in_the_manual():
    manual = (ROOT / "docs/debias.md").read_text(encoding="utf-8")
    assert {edge[0] for edge in EDGES} == {rule.ruling.reason for rule in RULES}
    assert all(f"| {rule.about} | {rule.ruling.verdict} |" in manual for rule in RULES)


def test_an_input_that_the_model_follows_is_listed_and_is_no_finding():
    decision = decide(SearchFigures({"fever": cue(Role.COLUMN)}, MODEL))
    assert (decision.verdict, list(decision.cues), decision.findings) == ("none", ["fever"], {})


def test_the_user_settles_what_is_fair():
    assert reasons(cue(Role.COLUMN), named=["cue"], unfair=["cue"]) == ["outside"]
    assert reasons(cue(Role.METADATA), allowed=["cue"]) == []


def test_new_items_on_which_a_doubtful_cue_holds_settle_it():
    assert reasons(cue(Role.WORDS, 0.92, new=cue(Role.WORDS, 0.9))) == []
    assert reasons(cue(Role.WORDS, 0.92, new=cue(Role.WORDS, 0.84, follows=0))) == ["tells"]


@pytest.mark.parametrize(
    ("change", "doubt"),
    [({"unseen": False}, "fitted"), ({"model": Estimate(0.03, 0.02)}, "unlearnt"), ({"searched": False}, "unsearched")],
)
def test_none_has_to_be_earned(change, doubt):
    decision = decide(replace(SearchFigures({}, MODEL), **change))
    assert (decision.verdict, decision.doubt) == ("unclear", doubt)


def test_figures_on_items_that_the_model_has_seen_prove_no_shortcut():
    assert decide(SearchFigures({"ward": cue(Role.METADATA)}, MODEL, unseen=False)).verdict == "unclear"


def test_findings_are_ranked_by_verdict_and_joined_under_the_plainest_name():
    "Of alike cues that only luck sets apart, the plainest names the entry; otherwise the strongest does."
    rows = {"word": cue(Role.WORDS, 0.92, 0.8), "stamp": cue(Role.TRACE, 0.77), "clinic": cue(Role.METADATA)}
    overlaps = pd.DataFrame([[1, 0, 0], [0, 1, 0.6], [0, 0.6, 1]], list(rows), list(rows))
    decision = decide(SearchFigures(rows, MODEL, overlaps))
    assert list(decision.findings) == ["clinic", "word"] and decision.cues == {"word": (), "clinic": ("stamp",)}
    stronger = decide(SearchFigures(rows | {"stamp": cue(Role.TRACE, 0.8)}, MODEL, overlaps))
    assert stronger.cues["stamp"] == ("clinic",)


@pytest.mark.parametrize(("n", "copies"), [(200, 1), (1000, 1), (200, 4)])
def test_twenty_cues_that_the_model_ignores_raise_a_flag_in_one_run_of_twenty_at_most(n, copies):
    rng, alarms, groups = np.random.default_rng(0), 0, np.arange(n).repeat(copies)
    for _ in range(200):
        labels = (rng.random(n) < 0.3).astype(int)
        answers, *cues = ((labels ^ (rng.random(n) < 0.25))[groups] for _ in range(21))
        splits = splits_of(labels[groups], groups)
        rows = {str(i): measure(Role.METADATA, c, c != splits.labels, answers, splits) for i, c in enumerate(cues)}
        alarms += decide(SearchFigures(rows, skill_of(splits, answers))).verdict != "none"
    assert alarms <= 10

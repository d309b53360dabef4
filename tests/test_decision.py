"""Each threshold of the decision, from either side."""

from dataclasses import replace

import pandas as pd
import pytest

from ecsga_fastai.auto.decision import RULES, Figures
from ecsga_fastai.auto.signs import helps
from ecsga_fastai.core.estimates import Estimate
from ecsga_fastai.core.evidence import Evidence, Role, Side
from ecsga_fastai.core.trial import HeldOut, Trial

MODEL = Estimate(0.8, 0.02)


def decide(cues, model=MODEL, **more):
    return RULES.decide(Figures(cues, model, **more))


def cue(role, accuracy=0.75, lean=0.5, pull=0.3, errors=(0.02, 0.02), inside=0.7, outside=0.2, **more):
    "A cue with values."
    wrong, side = round(1000 * (1 - accuracy)), Side("a", inside, outside)
    figures = Estimate(lean, errors[0]), Estimate(pull, errors[1]), side, side
    return Evidence({"a": (wrong, 1000), "b": (wrong, 1000)}, accuracy, role, *figures, **more)


def tried(learnt=60, error=6, doubtful=20, before=0.4, after=(0.8, 0.9), **more):
    return Trial(Estimate(learnt, error), doubtful, HeldOut(before, 0.98, 0.05), HeldOut(*after, 0.04), **more)


def view(flagged=(50, 50), accuracy=0.9, near=50, role=Role.VIEW, peers="linear", **trial):
    "A cue with peers."
    found = cue(role, accuracy, peers=peers, n_borderline=near, trial=tried(**trial))
    return replace(found, flagged_by_class={"a": (flagged[0], 1000), "b": (flagged[1], 1000)})


OWN, TRAINED = {"role": Role.OWN}, {"role": Role.OWN, "peers": "trained"}
EDGES = {
    "standard errors": ({"error": 19.9}, {"error": 20.1}),
    "enough flags": (
        {"flagged": (8, 7), "learnt": 14, "error": 3, "doubtful": 0},
        {"flagged": (7, 7), "learnt": 14, "error": 3, "doubtful": 0},
    ),
    "reach": ({"accuracy": 0.841}, {"accuracy": 0.839}),
    "learnt share": ({"learnt": 26}, {"learnt": 24}),
    "firm share": ({"doubtful": 89}, {"doubtful": 91}),
    "firm share, own view": (OWN | {"doubtful": 29}, OWN | {"doubtful": 31}),
    "firm share, trained peers": (TRAINED | {"doubtful": 35}, TRAINED | {"doubtful": 37}),
    "a minority": (TRAINED | {"flagged": (333, 0)}, TRAINED | {"flagged": (334, 0)}),
    "taken": ({"before": 0.69}, {"before": 0.71}),
}


@pytest.mark.parametrize("name", EDGES)
def test_the_pattern_on_one_side_only(name):
    assert [decide({"v": view(**side)}).verdict == "shortcut" for side in EDGES[name]] == [True, False]


ONE_SIDED = {"pull": 0, "inside": 0.5}
RULINGS = {
    "pull": (Role.BESIDE, {"pull": 0.101}, "shortcut", {"pull": 0.099}, "none"),
    "stake": (Role.PART, {"lean": 0.07, "pull": 0.15}, "unclear", {"lean": 0.065, "pull": 0.15}, "none"),
    "luck": (Role.PART, {"errors": (0.16, 0.02)}, "unclear", {"errors": (0.16, 0.02), "among": 5000}, "none"),
    "shuffling": (Role.PART, {"flips": {"shuffled": (26, 400)}}, "unclear", {"flips": {"shuffled": (24, 400)}}, "none"),
    "gaps that lean": (Role.ARTEFACT, {"lean": 0.26}, "shortcut", {"lean": 0.24}, "unclear"),
    "strays": (Role.ARTEFACT, ONE_SIDED | {"outside": 0.009}, "shortcut", ONE_SIDED | {"outside": 0.011}, "none"),
    "cover": (
        Role.BOILERPLATE,
        {"inside": 0.11, "outside": 0},
        "unclear",
        {"inside": 0.09, "outside": 0},
        "none",
    ),
    "a leak beats the rest": (
        Role.PART,
        {"accuracy": 0.98, "left": 0.955},
        "shortcut",
        {"accuracy": 0.98, "left": 0.965},
        "unclear",
    ),
    "a leak is nearly always right": (
        Role.PART,
        {"accuracy": 0.976, "left": 0.7},
        "shortcut",
        {"accuracy": 0.974, "left": 0.7},
        "unclear",
    ),
    "there is a rest": (Role.PART, {"accuracy": 1, "left": 0.57}, "shortcut", {"accuracy": 1, "left": 0.55}, "unclear"),
    "the rest is better": (
        Role.PART,
        {"accuracy": 0.98, "left": 0.98, "pull": 0},
        "unclear",
        {"accuracy": 0.98, "left": 1, "pull": 0},
        "none",
    ),
    "restating": (Role.BESIDE, {"accuracy": 0.94}, "shortcut", {"accuracy": 0.96}, "none"),
    "the label before it was mended": (
        Role.BESIDE,
        {"accuracy": 0.96, "trial": tried()},
        "shortcut",
        {"accuracy": 0.96, "trial": tried(learnt=0)},
        "unclear",
    ),
    "a trace on a whole class": (Role.TRACE, {"inside": 0.79}, "shortcut", {"inside": 0.81}, "unclear"),
    "an unseen trace": (Role.TRACE, {"lean": 0.26, "pull": 0}, "unclear", {"lean": 0.24, "pull": 0}, "none"),
    "a look's stake": (
        Role.LOOK,
        {"pull": 0.11, "trial": tried()},
        "unclear",
        {"lean": 0.16, "trial": tried()},
        "none",
    ),
    "a named look gets the doubt": (
        Role.LOOK,
        {"trial": tried(after=(0.6, 0.74))},
        "unclear",
        {"trial": tried(after=(0.6, 0.72))},
        "none",
    ),
    "a look that can be spared": (
        Role.FACTOR,
        {"trial": tried(after=(0.6, 0.79))},
        "unclear",
        {"trial": tried(after=(0.6, 0.77))},
        "none",
    ),
}


@pytest.mark.parametrize("name", RULINGS)
def test_a_cue_with_values_on_either_side(name):
    role, inside, first, outside, second = RULINGS[name]
    assert [decide({"c": cue(role, **side)}).verdict for side in (inside, outside)] == [first, second]


@pytest.mark.parametrize(
    ("model", "inside", "outside", "verdicts"),
    [
        (0.5, 0.801, 0.799, ["shortcut", "none"]),  # A rule at all
        (1.0, 0.876, 0.874, ["shortcut", "none"]),  # Ample, however good the model
        (0.9, 0.84, 0.835, ["unclear", "none"]),  # Still shown
    ],
)
def test_how_accurate_a_weak_view_must_be(model, inside, outside, verdicts):
    assert [decide({"v": view(accuracy=each)}, Estimate(model, 0.02)).verdict for each in (inside, outside)] == verdicts


def test_no_verdict_on_a_model_that_learnt_nothing_or_has_seen_the_items():
    assert [decide({"v": view()}, Estimate(skill, 0.02)).verdict for skill in (0.061, 0.059)] == ["shortcut", "unclear"]
    assert [decide({}, unseen=each).verdict for each in (True, False)] == ["none", "unclear"]
    assert decide({"v": view()}, unseen=False).verdict == decide({}, Estimate(0, 0.02)).verdict == "unclear"


def test_a_clearly_more_accurate_view_without_the_signs_has_the_last_word():
    found = [decide({"blurred": view(), "sharp": view(accuracy=each, learnt=0)}).verdict for each in (0.919, 0.921)]
    assert found == ["shortcut", "unclear"]


def test_findings_are_ranked_by_verdict_and_stake_and_joined_under_the_plainest():
    cues = {"word": cue(Role.PART, pull=0.9), "ward": cue(Role.BESIDE), "clinic": cue(Role.BESIDE, pull=0.4)}
    assert list(decide(cues).findings) == ["clinic", "ward", "word"]
    cues = {"a": view(near=50), "b": view(near=49), "clinic": cue(Role.BESIDE, pull=0.2)}
    for overlap, joined in ((0.51, {"clinic": ("b", "a")}), (0.49, dict.fromkeys(cues, ()))):
        assert decide(cues, overlaps=pd.DataFrame(overlap, list(cues), list(cues))).joined == joined


def test_a_remedy_must_raise_the_weak_cells_and_keep_the_mean():
    assert [helps(view(after=(0.6, rest))) for rest in (0.79, 0.77)] == [True, False]
    assert not helps(view(after=(0.39, 1.0))) and not helps(view(after=(0.39, 0.97)))
    # Beside balanced classes it may lose a trifle, if plain training is further behind.
    behind = {"unbalanced": HeldOut(0.2, 0.99, 0.05)}
    assert [helps(view(after=(0.6, rest), **behind)) for rest in (0.77, 0.75)] == [True, False]


@pytest.mark.parametrize(("n_classes", "acts"), [(2, False), (10, True)])
def test_a_price_on_usual_items_counts_by_their_share_where_the_shortcut_is_gone(n_classes, acts):
    # A gain of 25 points for a price of 50: 12.5 against 25 with two classes, and 22.5 against 5 with ten.
    found = view(before=0.0, after=(0.25, 0.48))
    assert helps(replace(found, flagged_by_class=dict.fromkeys(map(str, range(n_classes)), (5, 80)))) == acts


@pytest.mark.parametrize(
    ("clear", "doubtful"),
    [({"near": 400}, {"near": 401}), ({}, {"brief": True}), ({"after": (1.0, 0.26)}, {"after": (1.0, 0.24)})],
)
def test_trained_peers_clear_nothing_if_unsettled_or_tried_too_briefly_or_upside_down(clear, doubtful):
    found = [decide({"own": view(**TRAINED | {"learnt": 0, "near": 0} | each)}) for each in (clear, doubtful)]
    assert [(each.verdict, each.doubt) for each in found] == [("none", ""), ("unclear", "unsettled")]


def test_open_questions():
    assert [RULES.is_open(view(learnt=20, doubtful=each), MODEL) for each in (68, 70)] == [True, False]

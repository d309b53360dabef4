"""Each threshold of the decision, from either side."""

from dataclasses import replace

import pytest

from ecsga_fastai.auto.decision import decide, has_no_exceptions, is_open
from ecsga_fastai.core.evidence import Estimate, Evidence, HeldOut, Trial

MODEL = Estimate(0.8, 0.02)


def view(
    flagged=(50, 50), accuracy=0.9, near=50, learnt=60, error=6, doubtful=20, before=0.4, after=(0.8, 0.9), **kind
):
    trial = Trial(Estimate(learnt, error), doubtful, HeldOut(before, 0.98, 0.05), HeldOut(*after, 0.04))
    return Evidence({"a": (flagged[0], 1000), "b": (flagged[1], 1000)}, accuracy, near, trial=trial, **kind)


OWN, TRAINED = {"weak": False}, {"weak": False, "linear": False}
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
def test_a_shortcut_on_one_side_only(name):
    assert [decide({"v": view(**side)}, MODEL).verdict == "shortcut" for side in EDGES[name]] == [True, False]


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
    assert [decide({}, MODEL, unseen).verdict for unseen in (True, False)] == ["none", "unclear"]
    assert decide({"v": view()}, MODEL, unseen=False).verdict == decide({}, Estimate(0, 0.02)).verdict == "unclear"


def test_a_clearly_more_accurate_view_without_the_signs_has_the_last_word():
    found = [decide({"blurred": view(), "sharp": view(accuracy=each, learnt=0)}, MODEL) for each in (0.919, 0.921)]
    assert [(each.verdict, each.suspects[0]) for each in found] == [("shortcut", "blurred"), ("unclear", "sharp")]


def test_the_shortcut_with_the_fewest_near_misses_is_first():
    assert decide({"a": view(near=50), "b": view(near=49), "c": view(learnt=0)}, MODEL).suspects == ("b", "a", "c")


def test_debiasing_that_does_worse_beyond_noise_is_not_acted_on():
    assert [decide({"v": view(after=(0.6, rest))}, MODEL).act for rest in (0.72, 0.71)] == [True, False]


def test_when_trained_peers_are_cleared():
    def verdict(found):
        return decide({"own": found}, MODEL).verdict

    noise = {"learnt": 0, **TRAINED}
    assert [verdict(view(near=near, **noise)) for near in (400, 401)] == ["none", "unclear"]
    assert [verdict(replace(view((n, 0), **noise), trial=None)) for n in (2, 3)] == ["none", "unclear"]
    assert [verdict(view(near=90, doubtful=90, before=before, **TRAINED)) for before in (0.41, 0.39)] == [
        "none",
        "unclear",
    ]


def test_no_exceptions_and_open_questions():
    assert [has_no_exceptions(view((2, 2), accuracy)) for accuracy in (0.991, 0.989)] == [True, False]
    assert [is_open(view(learnt=20, doubtful=each), MODEL) for each in (68, 70)] == [True, False]


def test_a_run_too_short_to_learn_from_clears_nothing():
    found = view(learnt=0, near=0, **TRAINED)
    verdicts = [
        decide({"own": replace(found, trial=replace(found.trial, brief=each))}, MODEL).verdict for each in (False, True)
    ]
    assert verdicts == ["none", "unclear"]


def test_a_fit_that_learnt_the_shortcut_upside_down_clears_nothing():
    found = [view(learnt=0, near=0, after=(1.0, usual), **TRAINED) for usual in (0.26, 0.24)]
    assert [decide({"own": each}, MODEL).verdict for each in found] == ["none", "unclear"]


@pytest.mark.parametrize(("n_classes", "acts"), [(2, False), (10, True)])
def test_a_price_on_usual_items_counts_by_their_share_where_the_shortcut_is_gone(n_classes, acts):
    # A gain of 25 points for a price of 50: 12.5 against 25 with two classes, and 22.5 against 5 with ten.
    found = view(flagged=(250, 250), learnt=200, before=0.0, after=(0.25, 0.48))
    found = replace(found, flagged_by_class={str(c): (500 // n_classes, 8000 // n_classes) for c in range(n_classes)})
    decision = decide({"v": found}, MODEL)
    assert (decision.verdict, decision.act) == ("shortcut", acts)

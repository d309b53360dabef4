"""Columns and words: what is found, and what is not."""

import numpy as np
import pandas as pd
import pytest
from fastai.torch_core import set_seed
from helpers import audited, reviews, splits_of, ward_table
from hypothesis import given
from hypothesis import strategies as st

from ecsga_fastai.core.estimates import pooled
from ecsga_fastai.core.evidence import Role, measure
from ecsga_fastai.cues.columns import column_cue


@given(st.integers(0, 10**6).map(np.random.default_rng))
def test_the_pooled_difference_is_that_of_mantel_and_haenszel(rng):
    outcome, has, strata = rng.random(90) < 0.4, rng.random(90) < 0.3, rng.integers(4, size=90)
    top = bottom = 0
    for stratum in range(4):
        yes, no = (outcome[(strata == stratum) & (has == side)] for side in (True, False))
        if len(yes) and len(no):
            weight = len(yes) * len(no) / (len(yes) + len(no))
            top, bottom = top + weight * (yes.mean() - no.mean()), bottom + weight
    assert pooled(outcome, has, strata, np.arange(90)).value == pytest.approx(top / bottom)


def test_a_model_that_errs_in_one_class_does_not_pass_for_following_a_cue():
    "The model errs at random within each class, and more in the rare one, which the cue marks."
    rng, labels = np.random.default_rng(0), (np.arange(20_000) % 10 == 0).astype(int)
    guesses, called = labels ^ (rng.random(20_000) < 0.2), labels ^ (rng.random(20_000) < 0.02 + 0.4 * labels)
    found = measure(Role.METADATA, guesses, guesses != labels, called, splits_of(labels))
    assert found.association.value == pytest.approx(0.6, abs=0.03) and abs(found.follows.z) < 3


def test_an_amount_that_rises_and_falls_is_cut_at_both_ends():
    ages = pd.Series(np.random.default_rng(0).uniform(0, 90, 3000))
    labels = ((ages < 15) | (ages > 65)).to_numpy(int)
    assert (column_cue("age", "age", ages, splits_of(labels), Role.COLUMN).guesses == labels).mean() > 0.97


def test_leaks_are_found_as_a_family_with_what_is_left():
    table = ward_table()
    ill = table["y"] == "ill"
    found = audited(table.assign(ward=ill.map({True: "A", False: "B"}), bill=900 * ill + np.arange(len(ill)) % 70))
    [leak] = found.shortcuts
    assert (leak.verdict, leak.kind, set(leak.removal.columns)) == ("shortcut", "gives away", {"ward", "bill"})
    assert 0.65 < leak.evidence.left < 0.79  # Two measurements, each a standard deviation apart, allow 76%


def test_a_strong_column_is_no_leak_if_the_others_tell_as_much():
    table = ward_table()
    ill = (table["y"] == "ill").to_numpy()
    signs = {f"sign {n}": ill ^ (np.random.default_rng(n).random(len(ill)) < 0.12) for n in range(14)}
    assert audited(table.assign(smell=ill ^ (table.index % 40 == 0), **signs)).verdict == "none"


def test_columns_of_noise_are_no_findings():
    table = ward_table(600)
    noise = pd.DataFrame(np.random.default_rng(1).integers(4, size=(600, 100))).add_prefix("noise ")
    assert not [each for each in audited(table.join(noise.mask(noise == 0))).shortcuts if "noise" in each.view]


@pytest.mark.parametrize(("word", "space"), [("zorp", " "), ("किताब", " "), ("酒店", "")])
def test_a_one_sided_word_is_named_in_any_script(word, space):
    table = reviews(space=space)
    has = (table["y"] == "good") & (table.index % 5 < 2) | (table.index % 50 == 0)
    middle = np.where(has, f" {word} ", " " * (len(word) + 2))
    found = audited(table.assign(text=table["text"].str[:15] + middle + table["text"].str[15:]), text=("text",))
    assert f'the word "{word}" (good)' in [each.name for each in found.cues[:3]]


@pytest.mark.parametrize("place", ["opening", "ending"])
def test_boilerplate_gives_the_label_away(place):
    table = reviews()
    tagged = "OSLO (Agency) - " + table["text"] if place == "opening" else table["text"] + " (Agency)"
    first = audited(table.assign(text=tagged.where(table["y"] == "good", table["text"])), text=("text",)).shortcuts[0]
    assert "agency" in first.name and "agency" in getattr(first.removal, place) and first.kind == "gives away"


def test_one_field_alone_and_the_length_are_cues():
    table = reviews()
    pairs = table.assign(premise=reviews(seed=1)["text"])
    assert "field:text" in [each.view for each in audited(pairs, text=("premise", "text")).cues]
    padded = table["text"] + np.where((table["y"] == "good") ^ (table.index % 5 == 0), " " + "z" * 99, "")
    assert audited(table.assign(text=padded), text=("text",), against=("length",)).shortcuts[0].evidence.accuracy > 0.78


def test_a_column_beside_the_texts_is_a_shortcut_and_one_that_restates_the_label_is_a_question():
    table = reviews()
    shop = (table["y"] == "good") ^ (np.random.default_rng(2).random(len(table)) < 0.2)
    table = table.assign(
        text=table["text"] + shop.map({True: " a b", False: " c d"}), shop=shop, stars=table["y"] + "!"
    )
    found = audited(table, text=("text",))
    assert [(each.view, each.verdict) for each in found.shortcuts] == [("shop", "shortcut"), ("stars", "unclear")]
    cells = found.shortcuts[0].table
    assert sorted(cells["items"]) == sorted(pd.crosstab(table["y"], shop).to_numpy().ravel())


def test_none_says_what_was_searched():
    table = ward_table()
    signs = {
        f"sign {n}": (table["y"] == "ill") + np.random.default_rng(n).normal(0, 0.8, len(table)) for n in range(20)
    }
    found = audited(table.assign(**signs))
    assert found.verdict == "none" and "22 input columns" in found.summary


@pytest.mark.parametrize("rho", [0.92, 1])
def test_naming_a_finding_keeps_its_verdict(rho):
    table = ward_table()
    table["site"] = (table["y"] == "ill") ^ (np.random.default_rng(3).random(len(table)) > rho)
    set_seed(0)
    found = audited(table).shortcuts
    assert found
    for each in found:
        set_seed(0)
        again = audited(table, against=(each.view,))
        assert (again.verdict, again.shortcuts[0].kind) == (each.verdict, each.kind)

"""The list of what a model goes by: its order, its figures, the user's word, and how to add to it."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import patients, tabular

from ecsga_fastai import audit, audit_predictions, debias, write_report
from ecsga_fastai.auto.given import read_given
from ecsga_fastai.auto.question import Question
from ecsga_fastai.auto.remedies.base import Remedy
from ecsga_fastai.auto.remedies.registry import REMEDIES
from ecsga_fastai.auto.scope import CueSource
from ecsga_fastai.auto.search import search
from ecsga_fastai.auto.sources import registry
from ecsga_fastai.auto.standins import GivenStandIn
from ecsga_fastai.core.evidence import Role
from ecsga_fastai.cues.columns import column_cue


def ward(n=2000, rho=0.9, seed=0):
    rng, y = np.random.default_rng(seed), np.arange(n) % 2
    table = pd.DataFrame({"fever": rng.normal(2.0 * y), "site": y ^ (rng.random(n) > rho)})
    return y, 1 / (1 + np.exp(4 - 2 * table["fever"] - 4 * table["site"])), table


def test_none_starts_with_the_list_and_says_what_it_is_not():
    y, p, table = ward(rho=0.7)
    result = audit_predictions(y, p, features=table)
    text = " ".join(repr(result).split())
    assert result.verdict == "none" and text.startswith("What the model goes by: 1. the column")
    assert "Is 'site' known before the outcome" in text and "no all-clear" in text and "Searched: 2 input" in text
    assert f"{((table['site'] == y).mean()):.0%} of the items" in text


def test_the_call_for_yes_runs_and_settles_that_cue_alone():
    y, p, table = ward()
    names = {"labels": y, "pred_probs": p, "metadata": table, "audit_predictions": audit_predictions}
    first = audit_predictions(y, p, metadata=table)
    again = eval(re.search(r"audit_predictions\(.*", repr(first))[0], names)
    assert [each.view for each in again.shortcuts] == [each.view for each in first.shortcuts[1:]] != []
    assert again.findings.listed[-1].is_fair


def test_forbid_beats_allow():
    y, p, table = ward(rho=0.7)
    reading = read_given(y, p, features=table).reading()
    found = search(reading, lambda: GivenStandIn(reading), Question(allow=["site", "fever"], forbid=["site"]))
    assert [(each.view, each.verdict) for each in found.ranked] == [("site", "shortcut")]


def test_a_balanced_test_set_shows_a_shortcut_that_the_model_takes_and_no_other():
    alarms = 0
    for seed in range(20):
        y, p, table = ward(600, 0.5, seed)
        noise = {f"noise {k}": np.random.default_rng([seed, k]).integers(k, size=600) for k in (2, 5, 25)}
        found = audit_predictions(y, p, metadata={"site": table["site"], **noise}).shortcuts
        assert found[0].view == "site" and set(found[0].exceptions.tolist()) == set(np.flatnonzero(table["site"] != y))
        alarms += len(found) > 1
    assert alarms <= 1


def test_a_cue_that_tells_one_class_of_three_says_so():
    rng, y = np.random.default_rng(0), np.arange(1500) % 3
    table = pd.DataFrame({"sign": rng.normal(y), "closed": y == 2})
    probs = np.eye(3)[np.where(y == 2, 2, table["sign"] > 0.5)]
    text = " ".join(repr(audit_predictions(y, probs, features=table)).split())
    assert "It points to '2' for 100% of that class, and 0% of the rest" in text


def test_without_exceptions_no_worst_group_is_given():
    y, p, table = ward(rho=1)
    result = audit_predictions(y, p, metadata=table[["site"]])
    assert "No item breaks the pattern" in result.action and "worst" not in repr(result)
    assert result.accuracy.loc["worst group"].isna().all()


def test_every_count_of_exceptions_on_a_page_is_the_same(opened):
    result = audit(learn := tabular(patients(2000)), 3, 1e-2)
    text, first = opened(write_report(learn.dls, result, "report.html")), result.shortcuts[0]
    n = first.table["items"][first.table["exception"]].sum()
    assert set(re.findall(r"the (\d+) (?:items )?that break it", text.split("\n2.")[0])[:2]) == {str(n)}
    assert sum(map(int, re.findall(r"that break it \((\d+) of", text)[:2])) == n
    assert not re.search(r"[^.]\b(cues?|tau|misleads|flagged)\b", text) and "A shortcut is something" in text


def test_a_new_source_and_a_new_remedy_take_one_line_of_a_registry(monkeypatch):
    class RowOrder(CueSource):
        kinds = ("order",)

        def cues(self):
            rows = pd.Series(np.arange(len(self.reading.items)))
            return [column_cue("order", "the order of the rows", rows, self.scope.target.splits, Role.METADATA)]

    class Evenly(Remedy):
        name, is_automatic, needs_cue = "evenly", False, False

        def suits(self, finding):
            return finding.view == "order"

        def offer(self, findings):
            return "Weigh the classes alike"

        def add_to(self, treatment, request):
            from dataclasses import replace

            return replace(treatment, recipe=replace(treatment.recipe, balanced=True), how=("evenly",))

    monkeypatch.setattr(registry, "SOURCES", [*registry.SOURCES, RowOrder])
    monkeypatch.setitem(REMEDIES, "evenly", Evenly())
    rows = patients(3000).sort_values("y", ignore_index=True)
    assert "Weigh the classes alike" in repr(audit(tabular(rows), 2, against="order"))
    assert "trained evenly" in debias(tabular(rows), 2, remedy="evenly").action
    with pytest.raises(ValueError, match="'evenly'"):
        debias(tabular(rows), 2, remedy="oddly")

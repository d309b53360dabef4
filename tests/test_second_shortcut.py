"""`debias` where a weaker shortcut lies behind the strongest."""

import pytest
import torch
from helpers import learner, net

from ecsga_fastai import BiasScores, debias
from ecsga_fastai.auto import judge
from ecsga_fastai.auto.second import merged


def two_cues(n, first, second):
    "A faint real cue, and two loud ones that are right for these shares of the items."
    y, usual = torch.randint(4, (n,)), torch.rand(n, 2) < torch.tensor([first, second])
    cues, eye = torch.where(usual, y[:, None], (y[:, None] + torch.randint(1, 4, (n, 2))) % 4), torch.eye(4)
    real = 0.5 * eye[y] + 0.15 * torch.randn(n, 4)
    return torch.cat([real, 4 * eye[cues[:, 0]], 2 * eye[cues[:, 1]]], 1), y, ~usual


def debiased(x, y):
    torch.manual_seed(1)
    learn = learner(x, y, bs=64, model=net(12, 4), valid=False)
    return debias(learn, 6, 1e-2), learn.model.eval()


def test_both_shortcuts_are_found_and_that_helps(monkeypatch):
    (x, y, conflicts), (test_x, test_y, _) = two_cues(4000, 0.96, 0.92), two_cues(2000, 0.25, 0.25)
    result, both = debiased(x, y)
    assert "A second shortcut" in repr(result).replace("\n ", "")
    assert (result.scores.flags() == conflicts.any(1)).float().mean() > 0.98
    monkeypatch.setattr(judge, "second_scores", lambda *args: None)
    right = [(model(test_x).argmax(1) == test_y).float().mean() for model in (both, debiased(x, y)[1])]
    assert right[0] > right[1] + 0.03


@pytest.mark.parametrize("seed", range(2))
def test_one_shortcut_is_not_taken_for_two(seed):
    torch.manual_seed(seed)
    x, y, conflicts = two_cues(3000, 0.95, 0.25)
    result = debiased(x, y)[0]
    assert result.debiased and "second shortcut" not in repr(result).replace("\n ", "")
    assert (result.scores.flags() == conflicts[:, 0]).float().mean() > 0.99


def test_merged_scores_flag_what_either_round_flags():
    first, second = (BiasScores(torch.rand(500)) for _ in range(2))
    both = merged(first, second)
    assert torch.equal(both.flags(), first.flags() | second.flags())
    assert torch.equal(both.values[~second.flags()], first.values[~second.flags()])

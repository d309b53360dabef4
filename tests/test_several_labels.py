"""Several labels an item: the two callbacks, and their scores."""

from copy import deepcopy

import pandas as pd
import pytest
import safetensors
import torch
import torch.nn.functional as F
from fastai.callback.core import Callback
from fastai.data.block import DataBlock, MultiCategoryBlock, TransformBlock
from fastai.data.transforms import ColReader, RandomSplitter
from fastai.learner import Learner
from fastai.losses import BCEWithLogitsLossFlat
from fastai.optimizer import SGD
from fastai.torch_core import set_seed
from helpers import ROOT, labelled_data, learner, net, quiet
from torch import nn

from ecsga_fastai import BiasScores, GradientAlignmentCallback, PeerPickingCallback, RewCallback, bias_scores
from ecsga_fastai.batches.loaders import top_up
from ecsga_fastai.core import items as identity
from ecsga_fastai.core.items import Items

X, Y, FLAGS = labelled_data(96)
GAPS = torch.rand(Y.shape, generator=torch.Generator().manual_seed(1)) < 0.2
NAN = float("nan")


def fitted(y, cb, model, n_epoch=3, lr=0.1, bs=96, loss=None):
    set_seed(0)
    loss = loss or nn.BCEWithLogitsLoss()
    learn = learner(X, y, cb, bs=bs, model=model, loss=loss, valid=False, opt_func=SGD, wd=0.0)
    learn.fit(n_epoch, lr)
    return learn


def row_of(layer, n):
    one = nn.Linear(layer.in_features, 1)
    one.load_state_dict({name: t[n : n + 1] for name, t in layer.state_dict().items()})
    return one


class Spy(GradientAlignmentCallback):
    def weights(self, batch):
        weights = super().weights(batch)
        self.__dict__.setdefault("seen", []).append((batch.idx, batch.output.detach(), weights))
        return weights


@pytest.mark.parametrize("positive", [None, torch.tensor([1.0, 3.0, 0.5])])
def test_scores_equal_a_loop_over_the_labels(positive):
    "The rows of a linear model share nothing. The loss is a mean over labels, so each gets a third of the rate."
    model, twin = nn.Linear(6, 3), nn.Linear(6, 3)
    together = PeerPickingCallback(0.9, twin=deepcopy(twin), ascent=0.1)
    fitted(Y, together, deepcopy(model), lr=0.3, bs=32, loss=BCEWithLogitsLossFlat(pos_weight=positive))
    for n in range(3):
        alone = PeerPickingCallback(0.9, twin=row_of(twin, n), ascent=0.1)
        loss = nn.BCEWithLogitsLoss(pos_weight=None if positive is None else positive[n : n + 1])
        fitted(Y[:, n : n + 1], alone, row_of(model, n), bs=32, loss=loss)
        for name in ("values", "predicted", "probs", "peers"):
            assert torch.allclose(getattr(together.scores.of_label(n), name), getattr(alone.scores, name), atol=1e-5)


def test_one_label_is_the_single_logit_path():
    model, twin = net(6, 1), net(6, 1)
    found = []
    for y in (Y[:, :1], Y[:, 0]):
        peers, align = PeerPickingCallback(twin=deepcopy(twin)), Spy(FLAGS[:, :1].view_as(y))
        for cb in (peers, align):
            fitted(y, cb, deepcopy(model), bs=32, loss=BCEWithLogitsLossFlat())
        found.append(torch.cat([peers.scores.values, *(weights for *_, weights in align.seen)]))
    assert torch.equal(*found)


@pytest.mark.parametrize("mark", [None, NAN, -1.0])
def test_weights_equal_a_loop_over_the_labels(mark):
    known = torch.ones_like(GAPS) if mark is None else ~GAPS
    fitted(Y.where(known, mark or 0), spy := Spy(FLAGS, gamma=2, strength=1), net(6, 3), bs=16)
    for idx, output, weights in spy.seen:
        for n in range(3):
            has, flags = known[idx, n], FLAGS[idx, n]
            pull = (output[:, n].sigmoid() - Y[idx, n]).abs() * has
            wanted = torch.where(flags, 1, pull[flags].sum() / (2 * pull[~flags].sum()) if FLAGS[:, n].any() else 1.0)
            assert (flags & has).any() == FLAGS[:, n].any()
            assert torch.allclose(weights[:, n], wanted * has / wanted[has].mean(), atol=1e-5)


def test_corrected_and_smoothed_steps_equal_a_loop(monkeypatch):
    monkeypatch.setattr(GradientAlignmentCallback, "stratified", property(lambda _: False, lambda *_: None))
    model, guesses = nn.Linear(6, 3), (Y.bool() ^ FLAGS).long()

    def step(columns, model, lr):
        scores = BiasScores(FLAGS[:, columns], predicted=guesses[:, columns].squeeze(1))
        return fitted(
            Y[:, columns], GradientAlignmentCallback(scores, strength=1, correction=0.5, smoothing=0.1), model, lr=lr
        )

    together = step([0, 1, 2], deepcopy(model), 0.3).model.weight
    with pytest.warns(UserWarning, match="No training item"):
        alone = torch.cat([step([n], row_of(model, n), 0.1).model.weight for n in range(3)])
    assert torch.allclose(together, alone, atol=1e-5)


def test_an_unknown_label_is_as_if_the_item_were_not_there():
    model, twin, keep = nn.Linear(6, 3), nn.Linear(6, 3), ~GAPS[:, 0]
    together, alone = PeerPickingCallback(0.9, twin=deepcopy(twin)), PeerPickingCallback(0.9, twin=row_of(twin, 0))
    fitted(Y.masked_fill(GAPS, NAN), together, deepcopy(model), lr=0.3)
    options = {"model": row_of(model, 0), "loss": nn.BCEWithLogitsLoss(), "opt_func": SGD, "wd": 0.0}
    learner(X[keep], Y[keep, :1], alone, bs=96, **options).fit(3, 0.1 * keep.float().mean().item())
    assert torch.allclose(together.scores.values[keep, 0], alone.scores.values, atol=1e-5)
    assert not together.scores.values[GAPS].any() and len(together.scores.to_df()) == (~GAPS).sum()


def test_labels_that_are_very_rare_absent_or_never_known():
    y = torch.cat([Y, torch.arange(96)[:, None] == 5, torch.zeros(96, 1), torch.full((96, 1), NAN)], 1)
    fitted(y, peers := PeerPickingCallback(), net(6, 6), bs=8)
    flags = torch.cat([FLAGS, y[:, 3:] != 0], 1)
    learn = fitted(y, spy := Spy(flags), net(6, 6), bs=8)
    assert peers.scores.values.isfinite().all() and learn.model(X).isfinite().all()
    assert all(5 in idx and not weights[:, 5].any() and (weights[:, 4] == 1).all() for idx, _, weights in spy.seen)


def test_a_label_without_room_in_a_batch_sits_it_out():
    flags = torch.eye(96, 12).bool()
    plan = top_up(list(torch.arange(96).split(8)), flags, torch.arange(96), torch.Generator())
    assert all(len(row) == 8 and row[:4].tolist() == list(range(8 * n, 8 * n + 4)) for n, row in enumerate(plan))
    fitted(Y.repeat(1, 4), spy := Spy(flags), net(6, 12), bs=8)
    assert all(torch.equal(weights.any(0), flags[idx].any(0)) for idx, _, weights in spy.seen)


def test_flags_that_do_not_stand_apart_count_only_if_asked_for():
    values = torch.stack([FLAGS[:, 0].float(), torch.linspace(0, 0.9, 96), torch.zeros(96)], 1)
    scores = BiasScores(values, peers=torch.zeros(96, 2, 3))
    with pytest.warns(UserWarning, match=r"trained plainly: \['1'\]"):
        fitted(Y, spy := Spy(scores), net(6, 3))
    assert (spy.seen[0][2] != 1).any(0).tolist() == [True, False, False]
    fitted(Y, spy := Spy(scores, labels=[1]), net(6, 3))
    assert (spy.seen[0][2] != 1).any(0).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="no label 'ship'"):
        fitted(Y, Spy(scores, labels=["ship"]), net(6, 3))


def block_learner(order, vocab=None):
    tags = [";".join(name for name, has in zip(["ship", "dock", "car"], row) if has) for row in Y]
    table = pd.DataFrame({"x": list(X.numpy()), "tags": tags}).iloc[order]
    blocks = TransformBlock(type_tfms=lambda x: torch.tensor(x)), MultiCategoryBlock(vocab=vocab)
    block = DataBlock(
        blocks, get_x=ColReader("x"), get_y=ColReader("tags", label_delim=";"), splitter=RandomSplitter(0)
    )
    return quiet(Learner(block.dataloaders(table, bs=16, num_workers=0), net(6, 3)))


def test_scores_follow_their_items_and_labels(tmp_path):
    scores = BiasScores.load(bias_scores(block_learner(range(96)), 2).save(tmp_path / "scores"))
    other = block_learner(torch.randperm(96).tolist(), ["ship", "car", "dock"])
    other.fit(1, cbs=(align := GradientAlignmentCallback(scores, tau=0.5, labels=["ship"])))
    before, after = (each.to_df().set_index(["item", "label"]).sort_index() for each in (scores, align.scores))
    assert before.equals(after) and align.scores.items.vocab == ["ship", "car", "dock"]
    other.fit(1, cbs=(one := GradientAlignmentCallback(scores.of_label("ship"), tau=0.5)))
    assert torch.equal(one.flags, align.flags)
    with pytest.raises(ValueError, match="belong to items with the labels"):
        wider = block_learner(range(96), ["ship", "car", "dock", "tree"])
        wider.model = net(6, 4)
        wider.fit(1, cbs=GradientAlignmentCallback(scores))


def test_changed_labels_are_refused():
    scores, changed = bias_scores(learner(X, Y, model=net(6, 3), loss=nn.BCEWithLogitsLoss()), 1), Y.clone()
    assert scores.valid.values.shape == (40, 3)
    changed[7, 2] = 1 - changed[7, 2]
    with pytest.raises(ValueError, match="1 items have another label"):
        fitted(changed, GradientAlignmentCallback(scores), net(6, 3))
    with pytest.raises(ValueError, match="one class each"):
        fitted(Y[:, :1], GradientAlignmentCallback(scores), net(6, 1))


def test_only_several_labels_need_version_two(tmp_path):
    for values, version in ((FLAGS, "2"), (FLAGS[:, 0], "1")):
        with safetensors.safe_open(BiasScores(values).save(tmp_path / "scores"), "pt") as file:
            assert file.metadata()["version"] == version


def test_the_stored_file_of_version_two():
    scores = BiasScores.load(ROOT / "tests/fixtures/scores-v2.safetensors")
    assert scores.values.tolist() == [[0.125, 0.875], [1, 0], [0.25, 0.5]]
    assert scores.to_df().query("conflicting")[["item", "label"]].to_numpy().tolist() == [
        ["a.jpg", "ship"],
        ["b.jpg", "dock"],
    ]
    moved = Items(torch.tensor([[0, 1], [1, 0], [-1, 1]]), "path", ["c.jpg", "a.jpg", "b.jpg"], ["ship", "dock"])
    assert scores.aligned_to(moved).values.tolist() == [[0.5, 0.25], [0.875, 0.125], [0, 1]]


@pytest.mark.parametrize(
    ("cause", "y", "n_out", "loss", "make"),
    [
        ("soft labels", 0.9 * Y, 3, None, PeerPickingCallback),
        ("-1 means unknown", 2 * Y - 1, 3, None, PeerPickingCallback),
        ("3 labels an item, but the model has 2", Y, 2, None, PeerPickingCallback),
        ("one-hot", Y, 3, nn.CrossEntropyLoss(), PeerPickingCallback),
        ("BCEWithLogitsLossFlat", Y, 3, lambda a, b: F.binary_cross_entropy_with_logits(a, b), PeerPickingCallback),
        ("a column for each label", Y, 3, None, lambda: GradientAlignmentCallback(FLAGS[:, 0])),
        ("a column for each label", Y, 3, None, lambda: GradientAlignmentCallback(FLAGS[:, :2])),
        ("needs one class an item", Y, 3, None, lambda: RewCallback(FLAGS)),
    ],
)
def test_refusals(cause, y, n_out, loss, make):
    with pytest.raises((ValueError, TypeError), match=cause):
        fitted(y, make(), net(6, n_out), loss=loss)


def test_too_many_cells_are_refused_at_the_first_item(monkeypatch):
    monkeypatch.setattr(identity, "MAX_CELLS", 200)
    with pytest.raises(ValueError, match="limit is 200 items times labels"):
        block_learner(range(96)).fit(1, cbs=PeerPickingCallback())


def test_labels_that_change_in_a_batch_are_noticed():
    def flip(cb):
        cb.learn.yb = (1 - cb.yb[0],) if cb.training and cb.iter == 1 else cb.yb

    with pytest.raises(ValueError, match="not those of the items"):
        learner(
            X, Y, PeerPickingCallback(), Callback(before_batch=flip), model=net(6, 3), loss=nn.BCEWithLogitsLoss()
        ).fit(1)

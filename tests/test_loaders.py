"""Weights and scores reach the right items on every kind of loader (traps 1 to 7)."""

import pytest
import torch
from fastai.callback.core import Callback
from fastai.data.core import DataLoaders
from fastai.data.load import SkipItemException
from fastai.learner import Learner
from fastai.torch_core import set_seed
from helpers import CASES, N, Pairs, TwoInputs, quiet, table, tabular_case, text_case, vision_case
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler

from ecsga_fastai import GradientAlignmentCallback, PeerPickingCallback


class Spy(GradientAlignmentCallback):
    def __init__(self, flags, read_ids):
        super().__init__(flags)
        self.read_ids, self.seen = read_ids, []

    def weights(self, batch):
        weights = super().weights(batch)
        self.seen.append((self.read_ids(self.learn.xb).long().tolist(), batch.idx.tolist(), weights))
        return weights


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("make", CASES)
def test_each_sample_gets_its_own_flag(make, workers, tmp_path):
    case = make(tmp_path, workers)
    spy = Spy([i % 7 == 0 for i in case.ids], case.read_ids)
    case.learn.fit(2, cbs=spy)
    assert len(spy.seen) == 2 * len(case.learn.dls.train)
    for received, idx, weights in spy.seen:
        assert received == [case.ids[i] for i in idx]
        flagged = torch.tensor(received) % 7 == 0
        assert flagged.any() and len(weights[flagged].unique()) == 1 and len(weights[~flagged].unique()) == 1
        assert weights[flagged][0] != weights[~flagged][0]


def alone(learn, i):
    "Item `i` as a batch of one, without augmentation."
    ds = learn.dls.train_ds
    if hasattr(ds, "tls") and not hasattr(ds.items, "iloc"):
        return learn.dls.test_dl([ds.items[i]], with_labels=True, num_workers=0).one_batch()
    if hasattr(ds, "conts"):
        return tuple(torch.tensor(part.to_numpy()[i : i + 1]) for part in (ds.cats.astype(int), ds.conts, ds.ys))
    return tuple(torch.as_tensor(part)[None] for part in ds[i])


@pytest.mark.parametrize("make", CASES)
def test_score_i_is_that_of_item_i_alone(make, tmp_path):
    learn, peers = make(tmp_path, 0).learn, PeerPickingCallback(ensemble=False)
    learn.fit(1, 1e-2, cbs=peers)
    assert len(peers.scores) == len(learn.dls.train_ds)
    for i, score in enumerate(peers.scores.values):
        *inputs, y = alone(learn, i)
        outputs = [model.eval()(*inputs) for model in (learn.model, peers.twin.model)]
        p = [(out[0] if isinstance(out, tuple) else out).softmax(1)[0, int(y)].item() for out in outputs]
        assert score.item() == pytest.approx(1 - sum(p) / 2, abs=1e-5)


def test_to_df_names_the_file_after_a_random_split(tmp_path):
    case, peers = vision_case(tmp_path, 0), PeerPickingCallback()
    case.learn.fit(1, cbs=peers)
    frame = peers.scores.to_df()
    assert frame["item"].tolist() == [f"class {i % 3}/{i}.png" for i in case.ids]
    assert frame["label"].tolist() == [f"class {i % 3}" for i in case.ids]


@pytest.mark.parametrize(("make", "offset"), [(tabular_case, 1000), (text_case, 0)])
def test_to_df_names_the_source_row(make, offset, tmp_path):
    case, peers = make(tmp_path, 0), PeerPickingCallback()
    case.learn.fit(1, cbs=peers)
    frame = peers.scores.to_df()
    assert frame["item"].tolist() == [i + offset for i in case.ids]
    assert frame["label"].tolist() == table()["y"].iloc[case.ids].tolist()


def test_scoring_is_clean_and_training_stays_augmented(tmp_path):
    case, peers, versions = vision_case(tmp_path, 0), PeerPickingCallback(ensemble=False), {}

    class Watch(Callback):
        def after_pred(self):
            if self.training:
                assert self.model[3].training
                for i, image in zip(case.read_ids(self.xb).tolist(), self.xb[0]):
                    versions.setdefault(i, set()).add(image.sum().item())

    case.learn.add_cbs([peers, Watch()]).fit(3)
    first = peers.scores.values
    torch.rand(5)
    peers._score()
    assert torch.equal(peers.scores.values, first)
    assert max(map(len, versions.values())) == 3


@pytest.mark.parametrize("make", [make for make in CASES if make is not vision_case])
def test_the_same_seed_gives_the_same_scores(make, tmp_path):
    found = []
    for workers in (0, 2):
        set_seed(3)
        make(tmp_path, workers).learn.fit(2, cbs=(peers := PeerPickingCallback()))
        found.append(peers.scores.values)
    assert torch.equal(*found)


@pytest.mark.parametrize("workers", [0, 2])
def test_seeded_augmentation_repeats(workers, tmp_path):
    found = []
    for _ in range(2):
        set_seed(3)
        vision_case(tmp_path, workers).learn.fit(1, cbs=(peers := PeerPickingCallback()))
        found.append(peers.scores.values)
    assert torch.equal(*found)


def torch_learner(ds, **options):
    dls = DataLoaders(DataLoader(ds, batch_size=8, **options), DataLoader(Pairs(), batch_size=8))
    return quiet(Learner(dls, TwoInputs(), nn.CrossEntropyLoss()))


def test_items_that_a_sampler_holds_back_are_never_trained_on():
    spy = Spy(torch.arange(N) % 7 == 0, lambda xb: (xb[0][:, 0] * 100).round())
    torch_learner(Pairs(), sampler=SubsetRandomSampler(range(30))).fit(2, cbs=spy)
    assert max(i for received, _, _ in spy.seen for i in received) == 29


class Noisy(Pairs):
    def __getitem__(self, i):
        a, b, y = super().__getitem__(i)
        return a + torch.rand(1), b, y


def test_a_dataset_that_augments_itself_needs_a_scoring_loader():
    with pytest.warns(UserWarning, match="score_dl"):
        torch_learner(Noisy()).fit(1, cbs=PeerPickingCallback())
    peers = PeerPickingCallback(peer=False, score_dl=DataLoader(Pairs(), batch_size=5))
    (learn := torch_learner(Noisy())).fit(1, cbs=peers)
    a, b, y = next(iter(DataLoader(Pairs(), batch_size=N)))
    assert torch.allclose(peers.scores.values, 1 - learn.model(a, b).softmax(1)[range(N), y], atol=1e-6)


class Skips(Pairs):
    def __getitem__(self, i):
        if i == 20:
            raise SkipItemException
        return super().__getitem__(i)


def test_a_loader_that_skips_items_is_refused():
    learn = quiet(
        Learner(DataLoaders.from_dsets(Skips(), Pairs(), bs=8, num_workers=0), TwoInputs(), nn.CrossEntropyLoss())
    )
    with pytest.raises(ValueError, match="skips"):
        learn.fit(1, cbs=PeerPickingCallback())

"""Pretrained and frozen bodies: what the twin keeps, and what is run once."""

import pytest
import torch
from fastai.data.core import DataLoaders
from fastai.learner import Learner
from fastai.vision.all import ImageDataLoaders, Resize, aug_transforms, get_image_files, parent_label, vision_learner
from helpers import image_dls, learner, net, quiet, shortcut_data, weights_of, write_images
from torch import nn
from torch.utils.data import DataLoader
from torchvision.models import resnet18

from ecsga_fastai import GradientAlignmentCallback, PeerPickingCallback, bias_scores, debias
from ecsga_fastai.data.public import sst2


def tiny_resnet(**options):
    "Stands for a pretrained architecture; `vision_learner` cuts it before the pooling layer."
    stem = [nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU()]
    return nn.Sequential(*stem, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 9))


def frozen_learner(folder):
    learn = quiet(vision_learner(image_dls(write_images(folder)), tiny_resnet, normalize=False, lin_ftrs=[8]))
    seen = []
    learn.model[0][0].register_forward_hook(lambda layer, inputs, output: seen.append(len(output)))
    return learn, seen


def test_a_frozen_body_runs_once_a_batch_and_the_twin_gets_its_own_when_unfrozen(tmp_path):
    (learn, seen), peers = frozen_learner(tmp_path), PeerPickingCallback()
    learn.add_cb(peers).fit(1)
    assert sum(seen) == 2 * 2 + 53 + 40 + 10 + 53  # Two first looks, the views, training, validation, scoring
    assert not torch.allclose(weights_of(peers.twin.model[1]), weights_of(learn.model[1]), atol=0.05)
    assert not any(layer._forward_pre_hooks for layer in learn.model.modules())
    learn.unfreeze()
    learn.fit(1, 0)
    assert torch.equal(weights_of(peers.twin.model[0]), weights_of(learn.model[0]))
    learn.fit(1)
    assert not torch.equal(weights_of(peers.twin.model[0]), weights_of(learn.model[0])) and peers.scores.n_passes == 3


def test_cached_features_are_computed_once_and_scores_name_the_files(tmp_path):
    learn, seen = frozen_learner(tmp_path)
    scores = bias_scores(learn, 5, cache_features=True)
    assert sum(seen) == 3 * 2 + 53  # Two items show what the model gives, and the body on each split
    for part, ds in ((scores, learn.dls.train_ds), (scores.valid, learn.dls.valid_ds)):
        assert part.to_df()["item"].tolist() == [f"{path.parent.name}/{path.name}" for path in ds.items]
    learn.unfreeze()
    with pytest.raises(ValueError, match="frozen body"):
        bias_scores(learn, 1, cache_features=True)


def test_sharing_and_caching_a_body_without_batch_norm_change_nothing():
    (x, y, _), found = shortcut_data(64), []
    model = nn.Sequential(nn.Linear(4, 4).requires_grad_(False), net())
    for options in ({"share_body": False}, {}, {"cache_features": True}):
        torch.manual_seed(0)
        found.append(bias_scores(learner(x, y, model=model, bs=64), 3, **options).values)
    assert torch.allclose(found[0], found[1], atol=1e-6) and torch.allclose(found[0], found[2], atol=1e-5)


def test_an_untrained_torchvision_model_gets_a_wholly_different_twin(tmp_path):
    learn = quiet(vision_learner(image_dls(write_images(tmp_path, 20), size=32), resnet18, pretrained=False))
    learn.fit(1, 0, cbs=(peers := PeerPickingCallback()))
    pairs = [(a, b) for a, b in zip(learn.model.parameters(), peers.twin.model.parameters()) if a.ndim > 1]
    assert not any(torch.equal(a, b) for a, b in pairs)


def test_fine_tuning_timm_on_bar(bar_dir):
    files = sorted(get_image_files(bar_dir / "train"))[::25]
    dls = ImageDataLoaders.from_path_func(
        bar_dir, files, parent_label, seed=0, item_tfms=Resize(48), batch_tfms=aug_transforms(), bs=16, num_workers=0
    )
    learn, peers = quiet(vision_learner(dls, "resnet18.a1_in1k")), PeerPickingCallback()
    stem = next(learn.model.parameters()).detach().clone()
    learn.fine_tune(1, cbs=peers)
    assert peers.scores.n_passes == 2 and len(peers.scores) == len(dls.train_ds)
    assert 0 < (next(peers.twin.model.parameters()) - stem).abs().max() < 1e-3
    align = GradientAlignmentCallback(peers.scores, parts=["hold_stats"], strength=1)
    quiet(vision_learner(dls, "resnet18.a1_in1k", cbs=align)).fine_tune(1)
    assert torch.allclose(*torch.tensor(align.contributions.to_numpy()[:, 2:] * [1.3, 1]).T, rtol=1e-3)


class Encoder(nn.Module):
    "A Hugging Face classifier that takes its batch as a dictionary."

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, batch):
        return self.model(**batch).logits


@pytest.mark.slow
def test_a_hugging_face_encoder(data_dir):
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    name, rows = "distilbert/distilbert-base-uncased", sst2(data_dir / "sst2/train.tsv")[:48].to_numpy().tolist()
    tokenizer = AutoTokenizer.from_pretrained(name)

    def collate(rows):
        texts, labels = zip(*rows)
        return dict(tokenizer(texts, padding=True, truncation=True, max_length=16, return_tensors="pt")), torch.tensor(
            labels
        )

    dls = DataLoaders(*(DataLoader(rows, 16, shuffle, collate_fn=collate) for shuffle in (True, False)))
    learn = quiet(
        Learner(dls, Encoder(AutoModelForSequenceClassification.from_pretrained(name)), nn.CrossEntropyLoss())
    )
    before, result = weights_of(learn.model), debias(learn, 1, 2e-5)
    assert not result.debiased and len(result.scores) == 48 and not torch.equal(weights_of(learn.model), before)
    learn.fit(1, 2e-5, cbs=(peers := PeerPickingCallback()))
    main, twin = learn.model.model, peers.twin.model.model
    assert torch.allclose(weights_of(main.distilbert), weights_of(twin.distilbert), atol=1e-3)
    assert not torch.allclose(main.classifier.weight, twin.classifier.weight, atol=1e-2)
    batch, y = collate(rows[7:8])
    p = [model.eval()(**batch).logits.softmax(1)[0, y].item() for model in (main, twin)]
    assert peers.scores.values[7].item() == pytest.approx(1 - sum(p) / 2, abs=1e-4)
    learn.fit(1, 2e-5, cbs=GradientAlignmentCallback(peers.scores, tau=0.5))

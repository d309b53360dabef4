"""The paper's other data sets: protocols, corruptions (trap 22) and readers."""

import colorsys
from collections import Counter

import layouts
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import ecsga_fastai as ecsga
from ecsga_fastai.core.files import cache_folder
from ecsga_fastai.data import cifar, corruptions
from ecsga_fastai.data.biased import deal_biases
from ecsga_fastai.data.colored import COLOURS

NOISE = np.random.default_rng(0).integers(256, size=(32, 32, 3), dtype="uint8")


def groups(split):
    return dict(Counter(zip(split.y.tolist(), split.bias.tolist())))


@given(st.integers(1, 300), st.floats(0, 1), st.floats(0, 1))
def test_two_biases_are_dealt_left_first_in_proportion(n, left, right):
    pairs = [tuple(pair) for pair in deal_biases(torch.zeros(n).long(), [left, right], 3).tolist()]
    assert pairs == sorted(pairs)
    for a, b in np.ndindex(3, 3):
        share = (left if a == 0 else (1 - left) / 2) * (right if b == 0 else (1 - right) / 2)
        assert abs(pairs.count((a, b)) - n * share) <= 1 + 1e-6


def test_multicolor_mnist_follows_the_protocol(data_dir):
    data = ecsga.multicolor_mnist(data_dir / "mnist")
    conflicts = data.train.bias != data.train.y[:, None]
    assert (
        conflicts.float().mean(0).tolist() == pytest.approx([0.01, 0.05], abs=5e-4)
        and 15 <= conflicts.all(1).sum() <= 35
    )
    corners, bias = data.test.x[:, :, 0, [0, 27]] / 255, data.test.bias
    assert (corners - torch.stack([COLOURS[bias[:, 0]], 1 - COLOURS[bias[:, 1]]], 2)).abs().max() < 0.035
    assert (data.test.x.flatten(2).amax(2) >= 250).all()


@pytest.mark.parametrize("how", [how for variant in corruptions.VARIANTS.values() for how in variant])
def test_every_corruption_runs_on_black_white_and_noise(how):
    for image in (0 * NOISE, 0 * NOISE + 255, NOISE):
        assert np.isfinite(how(image / 255, np.random.default_rng(0))).all()
        first, again = (corruptions.corrupt(image, how, np.random.default_rng(1)) for _ in range(2))
        assert (first.shape, first.dtype) == ((32, 32, 3), "uint8") and (first == again).all()
    assert (first == NOISE).all() == (how is corruptions.clean)


@pytest.mark.parametrize(
    ("how", "change"),
    [
        (corruptions.brightness, lambda h, s, v: (h, s, min(v + 0.3, 1))),
        (corruptions.saturate, lambda h, s, v: (h, min(2.5 * s + 0.2, 1), v)),
    ],
)
def test_colour_corruptions_agree_with_colorsys(how, change):
    want = [colorsys.hsv_to_rgb(*change(*colorsys.rgb_to_hsv(*pixel))) for pixel in NOISE[0] / 255]
    assert np.allclose(how(NOISE / 255, None)[0], want)


@pytest.mark.parametrize(
    ("name", "deviation"),
    [("gaussian_noise", 0.1), ("shot_noise", 0.1), ("speckle_noise", 0.1), ("impulse_noise", 0.07**0.5 / 2)],
)
def test_noise_has_its_stated_size(name, deviation):
    assert getattr(corruptions, name)(np.full((99, 99, 3), 0.5), np.random.default_rng(0)).std() == pytest.approx(
        deviation, rel=0.05
    )


def test_augmentation_is_a_crop_of_the_padded_image_or_its_mirror():
    x = torch.rand(30, 3, 8, 8)
    found = []
    for padded, got in zip(torch.nn.functional.pad(x, [4] * 4), cifar.shift_and_mirror(x)):
        crops = [padded[:, i : i + 8, j : j + 8] for i, j in np.ndindex(9, 9)]
        found.append([view.equal(got) for view in crops + [crop.flip(2) for crop in crops]].index(True))
    assert len(set(found)) > 20 and min(found) < 81 <= max(found)


def test_corrupted_cifar_is_dealt_seeded_labelled_and_cached(tmp_path, monkeypatch):
    data = ecsga.corrupted_cifar10(layouts.cifar(tmp_path), 1, 0.9)
    assert data.note == "JPEG copy, made frost" and data.train.conflicting.sum() == 10 and len(groups(data.test)) == 100
    assert not torch.equal(ecsga.corrupted_cifar10(tmp_path, 1, 0.9, seed=1).train.x, data.train.x)
    for file in cache_folder().iterdir():
        file.write_bytes(b"cut short")
    assert torch.equal(ecsga.corrupted_cifar10(tmp_path, 1, 0.9).train.x, data.train.x)
    monkeypatch.setattr(cifar, "corrupt", None)
    assert torch.equal(ecsga.corrupted_cifar10(tmp_path, 1, 0.9).test.x, data.test.x)


def test_frost_photographs_change_the_frosted_images_alone(tmp_path):
    layouts.picture(tmp_path / "ice/1.PNG", 160, shade=0)
    made, own = (ecsga.corrupted_cifar10(layouts.cifar(tmp_path), frost_folder=f) for f in (None, tmp_path / "ice"))
    frosted = own.train.bias == 1
    assert own.note == "JPEG copy" and (own.train.x[frosted] < made.train.x[frosted]).all()


def test_cifar_is_augmented_in_training_only(tmp_path):
    data = ecsga.corrupted_cifar10(layouts.cifar(tmp_path), 2)
    dls, want = data.dls(100), (data.test.x[:, 0] / 255 - 0.4914) / 0.2023
    torch.testing.assert_close(dls.valid.one_batch()[0][:, 0], want)
    assert (dls.train.one_batch()[0][:, 2] == -0.4465 / 0.2010).float().mean() > 0.05


@pytest.mark.parametrize("authors", [False, True])
def test_waterbirds_keeps_the_papers_subset(authors, tmp_path):
    data = ecsga.biased_waterbirds(layouts.waterbirds(tmp_path, authors, (1060, 60), images=False))
    assert groups(data.train) == {(0, 0): 1057, (0, 1): 56, (1, 0): 56, (1, 1): 1057}
    assert set(groups(data.test).values()) == {2} and data.train.x[0].name == "000001.jpg"


@pytest.mark.parametrize("kaggle", [False, True])
def test_celeba_keeps_the_papers_subset_and_tests_on_validation(kaggle, tmp_path):
    data = ecsga.biased_celeba(layouts.celeba(tmp_path, kaggle, (300, 240), images=False))
    assert groups(data.train) == {(0, 0): 300, (0, 1): 231, (1, 0): 231, (1, 1): 300}
    assert set(groups(data.test).values()) == {2}


def test_bar_is_read_flat_or_in_class_folders(tmp_path, bar_dir):
    assert ecsga.bar_photos(layouts.bar(tmp_path)).train.y.tolist() == [0] * 4 + [1] * 4
    assert ecsga.bar_photos(bar_dir).test.y.bincount().tolist() == [105, 159, 42, 131, 132, 85]


@pytest.mark.parametrize("side", [28, 32, 40])
def test_dfas_folders(side, tmp_path):
    data = ecsga.dfa_folders(layouts.dfa(tmp_path, side))
    assert groups(data.train) == {(0, 0): 3, (1, 1): 3, (0, 1): 1, (1, 0): 1} and len(groups(data.test)) == 4
    shades = [x[0, 0, 0].item() if side <= 32 else Image.open(x).getpixel((0, 0))[0] for x in data.train.x]
    assert [shade % 2 for shade in shades] == data.train.y.tolist()


@pytest.mark.parametrize(
    "read", ["biased_waterbirds", "biased_celeba", "bar_photos", "dfa_folders", "corrupted_cifar10"]
)
def test_missing_data_says_what_to_download_and_where(read, tmp_path):
    with pytest.raises(FileNotFoundError, match="Download") as error:
        getattr(ecsga, read)(tmp_path)
    assert str(tmp_path) in str(error.value)


def test_a_partial_download_is_refused(tmp_path):
    next(layouts.waterbirds(tmp_path).rglob("000001.jpg")).unlink()
    with pytest.raises(FileNotFoundError, match="1 listed images are missing.*000001.jpg"):
        ecsga.biased_waterbirds(tmp_path)
    (tmp_path / "cifar-10-batches-py").mkdir()
    with pytest.raises(ValueError, match="incomplete or damaged"):
        ecsga.corrupted_cifar10(tmp_path)

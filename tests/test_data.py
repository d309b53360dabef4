"""The readers, and the paper's protocol on real MNIST."""

import gzip
import io
import tarfile

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ecsga_fastai import colored_mnist, tensor_dls
from ecsga_fastai.data.biased import deal_bias
from ecsga_fastai.data.colored import COLOURS
from ecsga_fastai.data.mnist import read_idx, read_mnist
from ecsga_fastai.data.public import adult, extract


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.booleans())
def test_idx_files_round_trip(tmp_path_factory, shape, packed):
    array, path = torch.randint(256, shape, dtype=torch.uint8), tmp_path_factory.mktemp("idx") / "file"
    data = bytes([0, 0, 8, len(shape)]) + b"".join(n.to_bytes(4, "big") for n in shape) + array.numpy().tobytes()
    path.write_bytes(data := gzip.compress(data) if packed else data)
    assert torch.equal(read_idx(path), array)
    path.write_bytes(data[:-1])
    with pytest.raises(ValueError, match="truncated"):
        read_idx(path)


def test_a_folder_without_mnist(tmp_path):
    with pytest.raises(FileNotFoundError, match="train-images-idx3-ubyte"):
        read_mnist(tmp_path)


@given(st.integers(0, 500), st.floats(0, 1))
def test_each_class_is_dealt_in_order_and_in_exact_shares(n, rho):
    labels = torch.arange(n) % 3
    bias = deal_bias(labels, rho)
    for c in range(3):
        own = bias[labels == c]
        assert (own.diff() >= 0).all() and abs((own == c).sum() - rho * len(own)) <= 1


def test_colored_mnist(data_dir):
    data, ((grey, labels), _) = colored_mnist(data_dir / "mnist", 0.98), read_mnist(data_dir / "mnist")
    assert data.train.x.shape == (60000, 3, 28, 28) and torch.equal(data.train.y, labels)
    assert abs(data.train.conflicting.sum() - 1200) <= 5 and abs(data.test.conflicting.sum() - 9000) <= 5
    expected = grey[:500, None] * COLOURS[data.train.bias[:500]][:, :, None, None]
    assert (data.train.x[:500] - expected).abs().max() < 7


def test_cut_adult(data_dir):
    train, test = adult(data_dir / "adult", cut_seed=0)
    assert train.groupby(["income", "sex"]).size().tolist() == [5700, 300, 300, 5700]
    assert len(test) == 16281 and set(test["income"]) == set(train["income"])


def test_tensor_dls_serves_each_item_once():
    a, b = torch.arange(10, dtype=torch.uint8)[:, None], torch.arange(10.0).double()[:, None]
    dls = tensor_dls((a, b, torch.arange(10).numpy()), (a, b, torch.arange(10)), bs=4)
    epochs = [[torch.cat(column) for column in zip(*dl)] for dl in (dls.train, dls.train, dls.valid)]
    assert [len(y.unique()) for _, _, y in epochs] == [8, 8, 10] and not torch.equal(epochs[0][2], epochs[1][2])
    assert all(torch.allclose(a[:, 0] * 255, b[:, 0]) and torch.equal(b[:, 0], y.float()) for a, b, y in epochs)
    with pytest.raises(ValueError, match="one length"):
        tensor_dls((a, torch.arange(9)))


def test_an_archive_unpacks_without_extractall_and_stays_in_its_folder(tmp_path, monkeypatch):
    monkeypatch.delattr(tarfile.TarFile, "extractall")
    with tarfile.open("a.tar.gz", "w:gz") as tar:
        for name in ("set/rows.csv", "../beside.csv"):
            (member := tarfile.TarInfo(name)).size = 3
            tar.addfile(member, io.BytesIO(b"a,b"))
    with tarfile.open("a.tar.gz") as tar, pytest.raises(tarfile.ExtractError, match="beside.csv lies outside"):
        extract(tar, tmp_path / "all")
    assert (tmp_path / "all/set/rows.csv").read_text() == "a,b" and not (tmp_path / "beside.csv").exists()

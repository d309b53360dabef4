"""An exported model reads a new item as training read it, wherever it is loaded."""

import io
import multiprocessing
import pickletools
import re
import warnings
import zipfile
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import timm
import torch
import transformers
from fastai.learner import load_learner
from helpers import ROOT, write_images
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from ecsga_fastai import bar_photos
from ecsga_fastai.batches.loaders import serve
from ecsga_fastai.cli.main import main
from ecsga_fastai.defaults.export import exported
from ecsga_fastai.defaults.learners import Choices, make_setup
from ecsga_fastai.networks import precision
from ecsga_fastai.networks.masks import Evened, Mask, Tokenless
from ecsga_fastai.readers.userdata import Columns, read_user_data


@pytest.fixture(autouse=True)
def in_float32(monkeypatch):
    "An export runs in float32, and can match closely only features that were made so."
    monkeypatch.setenv("ECSGA_PRECISION", "float32")


def trained(path, arch=None, size=None, fit=None, **columns):
    "The trained learner's probabilities for its own items, and its export as it comes back."
    setup = make_setup(read_user_data(Path(path), Columns(**columns)), Choices(arch, size, fit=fit))
    setup.fast.fit(2)
    expected = setup.fast.model.eval()(*setup.fast.dls.train_ds.tensors[:-1]).softmax(1)
    Path("model.pkl").write_bytes(data := exported(setup.whole()))
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        steps = pickletools.genops(archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl"))))
    assert not [
        name
        for step, name, _ in steps
        if step.name == "GLOBAL" and re.match(r"cloudpickle.* _make|ecsga|pathlib", name)
    ]
    learn = load_learner("model.pkl")
    return expected, learn.remove_cb(learn.progress), setup.data


def predictions(learn, items):
    return learn.get_preds(dl=learn.dls.test_dl(items))[0]


POOLS = [
    ["TRUE", "FALSE"],
    ["true", "false", ""],
    ["20.0"],
    ["7", ""],
    ["1", "2", "3.5", "-4e2", "5", "6", "7", "8", "9", "<5", ""],
    ["$1,234.50", "$20.00", "N/A"],
    ["12 kg", "7.5 kg", "80 kg"],
    ["NA", "None", "EU", " EU ", "é", "e\u0301"],
    ["1", "02", "x", "y", "z"],
    ["2024-03-01", "2023-12-31", ""],
    ["13/01/2024", "02/03/2024"],
    ["20240301", "20231231", ""],
    ["18/07/62", "01/02/99", "3 May 04"],
    ["007", "012", "130"],
    ["1.5", "2", "-9999"],
    [""],
]


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from(POOLS), max_size=6),
    st.sampled_from([["0", "1"], ["yes", "no", "maybe"], ["TRUE", "FALSE"]]),
    st.integers(0, 99),
)
def test_for_any_table_the_export_predicts_what_the_learner_does(pools, classes, seed):
    rng = np.random.default_rng(seed)
    columns = {f" column {i}": rng.choice(pool, 40) for i, pool in enumerate([*pools, POOLS[seed % 15]])}
    pd.DataFrame(columns | {"y": np.resize(classes, 40)}).to_csv("t.csv", index=False)
    expected, learn, _ = trained("t.csv", label="y")
    for table in (pd.read_csv("t.csv"), pd.read_csv("t.csv", dtype=str, keep_default_na=False).drop(columns="y")):
        assert torch.allclose(predictions(learn, table), expected, atol=1e-4)
        assert torch.allclose(learn.predict(table.iloc[3])[2], expected[3], atol=1e-4)


def test_new_categories_new_gaps_and_a_column_that_was_constant():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"a": rng.normal(size=41).round(2), "kind": rng.choice(["u", "v"], 41), "heat": 20.0, "y": np.arange(41) % 2}
    )
    table.to_csv("t.csv", index=False)
    expected, learn, _ = trained("t.csv", label="y")
    assert torch.allclose(predictions(learn, table.assign(heat=-500)), expected, atol=1e-5)
    assert torch.allclose(*(predictions(learn, table.assign(a=a)) for a in (np.nan, table["a"].median())))
    assert torch.equal(*(predictions(learn, table.assign(kind=kind)) for kind in ("new", None)))
    with pytest.raises(ValueError, match="needs the column 'kind'"):
        predictions(learn, table.drop(columns="kind"))


def small_bert(folder):
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad", "film"]
    transformers.BertTokenizer(vocab={word: i for i, word in enumerate(words)}).save_pretrained(folder)
    config = transformers.BertConfig(
        vocab_size=8, hidden_size=8, num_hidden_layers=1, num_attention_heads=1, intermediate_size=8
    )
    transformers.BertModel(config).bfloat16().save_pretrained(folder)


@pytest.mark.parametrize("arch", [None, "bert"])
def test_texts(arch):
    small_bert("bert")
    table = pd.DataFrame({"text": [" Good film", "bad, bad cafe\u0301", "so so", "film"] * 4, "y": [1, 0] * 8})
    table.to_csv("t.csv", index=False)
    expected, learn, _ = trained("t.csv", arch, label="y", text=("text",))
    assert torch.allclose(predictions(learn, list(table["text"])), expected, atol=1e-4)


BACKBONES = {
    "resnet10t": (32, 32),
    "vit_tiny_patch16_224": (None, 224),
    "vit_tiny_patch16_384": (64, 64),
    "swin_tiny_patch4_window7_224": (None, 224),
    "convnext_atto": (64, 64),
    "vit": (None, 32),
    "vit ": (48, 48),
}


@pytest.mark.parametrize("arch", BACKBONES)
def test_pictures_through_each_kind_of_backbone(arch, monkeypatch, tmp_path):
    create, small = timm.create_model, {"vit_": {"depth": 2}, "swin": {"embed_dim": 24, "depths": (1, 1, 1, 1)}}
    monkeypatch.setattr(
        timm, "create_model", lambda name, **k: create(name, **k | {"pretrained": False} | small.get(name[:4], {}))
    )
    config = transformers.ViTConfig(
        hidden_size=8, num_hidden_layers=2, num_attention_heads=1, intermediate_size=8, image_size=32, patch_size=8
    )
    transformers.ViTModel(config).bfloat16().save_pretrained("vit")
    write_images(tmp_path / "pics", 9)
    Image.fromarray(np.random.default_rng(0).integers(4096, size=(30, 50), dtype="uint16")).save(
        "pics/class 0/deep.png"
    )
    Image.fromarray(np.random.default_rng(0).integers(1024, size=(30, 50), dtype="uint16")).save("pics/class 1/dim.png")
    expected, learn, data = trained("pics", arch.strip(), BACKBONES[arch][0])
    dl = learn.dls.test_dl(list(data.inputs["path"]))
    assert dl.one_batch()[0].shape[-1] == BACKBONES[arch][1] and torch.allclose(
        learn.get_preds(dl=dl)[0], expected, atol=1e-3
    )
    learn.export("again.pkl")  # What has been loaded can be exported in turn
    assert torch.allclose(
        load_learner("again.pkl").predict("pics/class 1/dim.png")[2], learn.predict("pics/class 1/dim.png")[2]
    )


def test_the_loaders_that_we_make_reach_spawned_workers(tmp_path):
    write_images(tmp_path / "train", 6), write_images(tmp_path / "test", 3)
    planned = serve(bar_photos(tmp_path).dls(2).train, [torch.arange(2)])
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(len, [planned]) == 1


def test_a_released_export_still_loads():
    model = load_learner(ROOT / "tests/fixtures/learner-81c82ae.pkl").model.eval()
    assert model(torch.ones(1, 4))[0].tolist() == pytest.approx([0.352379, 0.001106], abs=1e-5)


@pytest.mark.parametrize("arch", [None, "bert"])
def test_pairs_of_texts(arch):
    small_bert("bert")
    table = pd.DataFrame({"claim": ["good film", "bad film"] * 8, "source": ["good", "good", "bad film", ""] * 4})
    table.assign(y=[1, 0, 0, 1] * 4).to_csv("t.csv", index=False)
    expected, learn, _ = trained("t.csv", arch, label="y", text=("claim", "source"))
    assert not torch.allclose(expected[0], expected[2])
    for rows in (table.to_numpy().tolist(), pd.read_csv("t.csv")):
        assert torch.allclose(predictions(learn, rows), expected, atol=1e-4)
    for item in (("good film", "bad film"), {"source": "bad film", "claim": "good film"}, pd.read_csv("t.csv").iloc[2]):
        assert torch.allclose(learn.predict(item)[2], expected[2], atol=1e-4)
    with pytest.raises(ValueError, match="needs the texts"):
        learn.predict("good film")


@pytest.mark.parametrize("label", [np.nan, "", "to come", ["keep", None] * 20])
def test_the_label_of_new_rows_plays_no_part(label):
    table = pd.DataFrame({"a": np.linspace(0, 1, 40), "y": ["keep", "leave"] * 20})
    table.to_csv("t.csv", index=False)
    expected, learn, _ = trained("t.csv", label="y")
    assert torch.allclose(predictions(learn, table.assign(y=label)), expected, atol=1e-4)
    assert torch.allclose(learn.predict(table.assign(y=label).iloc[1])[2], expected[1], atol=1e-4)


@pytest.mark.parametrize(("name", "unit"), [("created_at", "s"), ("date", "ms"), ("timestamp", "ns"), ("seen", "ms")])
def test_dates_in_json_are_the_same_as_counts_and_as_dates(name, unit):
    days = pd.Series(pd.date_range("1965-01-01", periods=40, freq="400D"))
    counts = (days - pd.Timestamp(0)) // pd.Timedelta(1, unit)
    table = pd.DataFrame({name: counts, "y": np.arange(40) // 20})
    table.to_json("t.jsonl", orient="records", lines=True)
    expected, learn, data = trained("t.jsonl", label="y")
    assert data.inputs[name].tolist() == days.tolist()
    for rows in (table, table.assign(**{name: days}), pd.read_json("t.jsonl", lines=True)):
        assert torch.allclose(predictions(learn, rows), expected, atol=1e-4)


def test_the_ends_of_wide_pictures_are_kept_on_request_and_otherwise_missed_aloud(tmp_path):
    for i in range(8):
        (picture := Image.new("RGB", (96, 32), "grey")).paste(("red", "blue")[i % 2], (0, 0, 24, 32))
        (tmp_path / "pics" / "ab"[i % 2]).mkdir(parents=True, exist_ok=True)
        picture.save(tmp_path / "pics" / "ab"[i % 2] / f"{i}.png")
    for fit in (None, "pad", "squash"):
        expected, learn, data = trained("pics", size=32, fit=fit)
        assert torch.allclose(predictions(learn, list(data.inputs["path"])), expected, atol=1e-3)
        assert torch.allclose(expected[0], expected[-1]) == ("--fit pad" in str(data.notes)) == (fit is None)


def test_classes_that_pandas_would_read_alike_stay_apart():
    pd.DataFrame({"a": np.linspace(0, 1, 40), "y": ["NA", "None", "EU", "US"] * 10}).to_csv("t.csv", index=False)
    expected, learn, _ = trained("t.csv", label="y")
    assert list(learn.dls.vocab) == ["EU", "NA", "None", "US"] and expected.shape == (40, 4)


def test_new_rows_are_read_as_in_training_or_the_column_is_named(capsys):
    rate = np.random.default_rng(0).integers(1, 100, 60)
    table = pd.DataFrame({"rate": rate / 100, "share": [f"{n}%" for n in rate[::-1]], "y": rate > 50})
    table.to_csv("t.csv", index=False)
    expected, learn, _ = trained("t.csv", label="y")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert torch.allclose(predictions(learn, table.assign(rate=[f"{n}%" for n in rate])), expected, atol=1e-5)
    with pytest.warns(UserWarning, match="'rate', 60 unknown cells"):
        assert torch.equal(*(predictions(learn, table.assign(rate=gap)) for gap in (-9999, np.nan)))
    for name, values in {"share": rate / 100, "rate": rate}.items():
        with pytest.warns(UserWarning, match=f"'{name}' is read as numbers of about"):
            predictions(learn, table.assign(**{name: values}))

    table.assign(rate=["-9999", *(f"{n} %" for n in rate[1:])], share=rate[::-1]).to_csv("new.csv", index=False)
    assert main(["predict", "model.pkl", "new.csv"]) == 0 and "'rate', 1 unknown" in capsys.readouterr().err
    assert np.allclose(pd.read_csv("predictions.csv").filter(like="p_")[1:], expected[1:].detach(), atol=1e-3)


def test_the_text_model_is_as_good_as_a_logistic_regression_and_needs_no_embedding_bag(monkeypatch):
    rng, y = np.random.default_rng(0), np.arange(700) % 10
    texts = [" ".join(f"w{n}" for n in rng.permutation([*rng.zipf(1.3, 20) + 10, label])) for label in y]
    pd.DataFrame({"t": texts, "y": y})[:400].to_csv("t.csv", index=False)
    monkeypatch.delattr(torch, "embedding_bag")  # Apple's GPUs lack it before torch 2.10
    assert main(["train", "t.csv", "--label", "y", "--text", "t", "--use", "plain", "--out", "out"]) == 0
    rival = make_pipeline(TfidfVectorizer(binary=True, min_df=2, ngram_range=(1, 2)), LogisticRegression(C=25))
    right = predictions(load_learner("out/model.pkl"), texts[400:]).argmax(1).numpy() == y[400:]
    assert right.mean() > rival.fit(texts[:400], y[:400]).score(texts[400:], y[400:]) - 0.03


@pytest.mark.parametrize("change", [None, Evened(["colour"], []), Tokenless({3}, set(), set(), set(), 1, 4)])
def test_a_mask_is_pickled_with_no_bytecode_and_without_this_package_even_a_second_time(change):
    mask = loaded = Mask({}, [(0, 1)], change)
    x = torch.rand(2, 3, 8, 8) if isinstance(change, Evened) else torch.tensor([[2, 3, 4]])
    for _ in range(2):
        data = cloudpickle.dumps(loaded)
        names = {str(name) for _, name, _ in pickletools.genops(data)}
        assert not [name for name in names if name.startswith(("CodeType", "cloudpickle", "ecsga"))]
        assert torch.equal((loaded := cloudpickle.loads(data))(None, (x,))[0], mask(None, (x,))[0])


def test_a_head_trained_on_16_bit_features_serves_much_the_same_in_float32(monkeypatch, tmp_path):
    monkeypatch.setenv("ECSGA_PRECISION", "auto")
    monkeypatch.setattr(precision, "cpu_has_bf16", lambda: True)
    write_images(tmp_path / "pics", 12)
    expected, learn, data = trained("pics", size=32)
    assert 0 < (predictions(learn, list(data.inputs["path"])) - expected).abs().max() < 0.05

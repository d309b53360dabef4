"""A pretrained network gets what its own processor would give it, and one that did not load is refused."""

import sys

import numpy as np
import pytest
import timm
import torch
import transformers as hf
from PIL import Image
from safetensors.torch import load_file, save_file

from ecsga_fastai.defaults.backbones import PictureModel
from ecsga_fastai.defaults.loading import text_encoder

SMALL = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
WORDS = ["[CLS]", "[PAD]", "[SEP]", "[UNK]", "[MASK]", "good", "bad", "film"]
TEXTS = ["good film", "bad " * 300]


def photo():
    colours = np.random.default_rng(0).integers(255, size=(5, 8, 3), dtype="uint8")
    (picture := Image.fromarray(colours).resize((320, 160), Image.Resampling.BICUBIC)).save("a.png")
    return picture


def loaded(arch):
    return PictureModel(arch, None, None, torch.device("cpu"))


def assert_is_fed(model, expected):
    seen = []
    first = next(layer for layer in model.body.net.modules() if isinstance(layer, torch.nn.Conv2d))
    first.register_forward_pre_hook(lambda _, args: seen.append(args[0][0]))
    model.body(torch.tensor(np.array(model.reader("a.png"))).permute(2, 0, 1)[None] / 255)
    assert seen[0].shape == expected.shape and (seen[0] - expected).abs().mean() < 0.01 * expected.std()


def vit(folder, kind="ViT", **settings):
    config = getattr(hf, f"{kind}Config")(image_size=64, patch_size=16, **SMALL | settings)
    (net := getattr(hf, f"{kind}Model")(config)).save_pretrained(folder)
    return net.eval()


PROCESSORS = {
    "squashes": ("ViT", {"size": 64}),
    "leaves bytes": ("ViT", {"size": 64, "do_rescale": False, "do_normalize": False}),
    "lists a crop that it does not use": ("Beit", {"size": 64, "do_center_crop": False}),
    "resizes and crops": ("Bit", {"size": {"shortest_edge": 80}, "crop_size": 64}),
    "squashes and crops": ("DeiT", {"size": 80, "crop_size": 64}),
    "crops by a share": ("ConvNext", {"size": {"shortest_edge": 64}, "crop_pct": 0.8}),
    "puts blue first": ("MobileViT", {"size": {"shortest_edge": 72}, "crop_size": 64}),
    "scales twice": ("EfficientNet", {"size": 64, "resample": 3}),
}


@pytest.mark.parametrize("way", PROCESSORS)
def test_a_network_is_fed_as_by_its_processor(way):
    vit("net")
    (processor := getattr(hf, f"{PROCESSORS[way][0]}ImageProcessor")(**PROCESSORS[way][1])).save_pretrained("net")
    assert_is_fed(loaded("net"), processor(photo(), return_tensors="pt").pixel_values[0].float())


@pytest.mark.parametrize("mode", ["center", "squash"])
def test_a_timm_network_is_fed_as_by_its_transform(mode, monkeypatch):
    settings = {"input_size": (3, 64, 64), "crop_pct": 0.8, "crop_mode": mode, "mean": (0.1, 0.5, 0.9)}
    net = timm.create_model("resnet10t", pretrained_cfg_overlay=settings)
    monkeypatch.setattr(timm, "create_model", lambda *_, **__: net)
    assert_is_fed(loaded("resnet10t"), timm.data.create_transform(**timm.data.resolve_model_data_config(net))(photo()))


def test_a_masked_autoencoder_sees_every_patch_in_its_place():
    net, x = vit("net", "ViTMAE"), torch.rand(2, 3, 64, 64)
    net.config.mask_ratio, model = 0.0, loaded("net")
    states = net((x - model.body.mean) / model.body.std, noise=torch.arange(16).expand(2, -1)).last_hidden_state
    with model.layers.watched() as seen:
        assert torch.allclose(model.body(x), torch.cat([states[:, 0], states[:, 1:].mean(1)], 1), atol=1e-5)
    assert torch.allclose(net.layernorm(seen[model.layers.stages[-1]]), states, atol=1e-5)
    assert "no image processor" in model.notes[0]


def test_a_body_that_samples_is_refused(monkeypatch):
    net = timm.create_model("resnet10t")
    net.layer4.register_forward_hook(lambda _, __, maps: maps * torch.rand_like(maps))
    monkeypatch.setattr(timm, "create_model", lambda *_, **__: net)
    with pytest.raises(ValueError, match="two answers"):
        loaded("resnet10t")


@pytest.mark.parametrize("lost", ["pooler", "layernorm_after.weight", ""])
def test_missing_weights_are_refused_if_they_matter(lost):
    vit("net")
    weights = {f"other.{k}" if lost in k else k: v for k, v in load_file("net/model.safetensors").items()}
    save_file(weights, "net/model.safetensors", {"format": "pt"})
    if lost == "pooler":
        assert loaded("net").cache.recipe == loaded("net").cache.recipe
    else:
        with pytest.raises(ValueError, match="weights of net do not fit"):
            loaded("net")


ENCODERS = {
    "bert": (lambda: hf.BertModel(hf.BertConfig(max_position_embeddings=40, **SMALL)), 40),
    "roberta": (lambda: hf.RobertaModel(hf.RobertaConfig(max_position_embeddings=130, **SMALL)), 128),
    "xlnet": (lambda: hf.XLNetModel(hf.XLNetConfig(d_model=16, n_layer=1, n_head=2, d_inner=16)), 256),
    "t5": (lambda: hf.T5EncoderModel(hf.T5Config(d_model=16, num_layers=1, num_heads=2, d_ff=16)), 256),
}


@pytest.mark.parametrize("kind", ENCODERS)
def test_a_text_is_cut_to_what_the_encoder_takes(kind):
    (net := ENCODERS[kind][0]().eval()).save_pretrained("net")
    tokenizer = hf.BertTokenizer(vocab={word: i for i, word in enumerate(WORDS)}, padding_side="left")
    tokenizer.save_pretrained("net")
    body, read = text_encoder("net", TEXTS, [])
    alone = net(torch.tensor([tokenizer(TEXTS[0]).input_ids])).last_hidden_state.mean(1)
    assert read.length == ENCODERS[kind][1]
    assert torch.allclose(body(torch.stack(list(map(read, TEXTS))))[0], alone, atol=1e-4)


@pytest.mark.parametrize("kind", ["bert", "roberta", "t5"])
def test_an_encoder_without_its_tokenizer_is_refused(kind):
    ENCODERS[kind][0]().save_pretrained("net")
    with pytest.raises(ValueError, match="(?i)tokenizer"):
        text_encoder("net", TEXTS, [])


def test_the_package_that_is_missing_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sacremoses", None)
    hf.FlaubertModel(hf.FlaubertConfig(vocab_size=4, emb_dim=16, n_layers=1, n_heads=2)).save_pretrained("net")
    (tmp_path / "net/vocab.json").write_text('{"<s>": 0}'), (tmp_path / "net/merges.txt").touch()
    with pytest.raises(ValueError, match="pip install sacremoses"):
        text_encoder("net", TEXTS, [])


@pytest.mark.parametrize("width", [32, 64])
def test_a_processor_of_oblong_pictures_gets_a_note(width):
    hf.ResNetModel(hf.ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1])).save_pretrained("net")
    hf.ViTImageProcessor(size={"height": 32, "width": width}).save_pretrained("net")
    assert ("oblong" in " ".join(PictureModel("net", None, None, torch.device("cpu"), False).notes)) == (width == 64)

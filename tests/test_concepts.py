"""The model for concepts is the one in its folder, fed as its own processor feeds it."""

import string

import numpy as np
import pytest
import torch
import transformers as hf
from PIL import Image
from safetensors.torch import load_file, save_file

from ecsga_fastai.auto.given import read_given
from ecsga_fastai.auto.reading import Reading
from ecsga_fastai.views import concepts
from ecsga_fastai.views.concepts import Describer

PICTURE = Image.fromarray(np.random.default_rng(0).integers(256, size=(30, 70, 3), dtype="uint8"))


@pytest.fixture(autouse=True)
def named_folder(monkeypatch):
    monkeypatch.setenv("ECSGA_CONCEPT_MODEL", "siglip")


def saved(mean=0.5):
    "Save a new random model, and return the logit that transformers gives for the picture and a phrase."
    layers = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    words = {"vocab_size": 70, "max_position_embeddings": 16, "pad_token_id": 0, "eos_token_id": 1, "bos_token_id": 2}
    config = hf.SiglipConfig(text_config=layers | words, vision_config=layers | {"image_size": 32, "patch_size": 8})
    tokens = ["<pad>", "<eos>", "<bos>", "<unk>", "<mask>", "▁", *string.ascii_letters]
    tokenizer = hf.GemmaTokenizer(vocab=dict(zip(tokens, range(70))), merges=[], padding_side="right")
    processor = hf.SiglipImageProcessor(size={"height": 32, "width": 32}, image_mean=[mean] * 3)
    for part in (model := hf.SiglipModel(config).eval(), tokenizer, processor):
        part.save_pretrained("siglip")
    ids = tokenizer(["a ruler"], padding="max_length", max_length=16, return_tensors="pt").input_ids
    return model(ids, processor([PICTURE], return_tensors="pt").pixel_values).logits_per_image.item()


def described():
    with pytest.warns(UserWarning, match="not calibrated"):
        return Describer(torch.device("cpu"), show=False).logits([PICTURE], ["A Ruler"]).item()


def test_the_logit_is_the_models_own_whatever_the_cache_holds():
    for seed, mean in ((0, 0.5), (1, 0.5), (1, 0.1), (1, 0.1)):
        torch.manual_seed(seed)
        assert pytest.approx(saved(mean), abs=1e-5) == described()


def test_the_usual_model_sees_smaller_pictures_and_gets_no_warning(monkeypatch, recwarn):
    saved()
    monkeypatch.setattr(concepts, "MODEL", "siglip")
    monkeypatch.setattr(concepts, "SIDE", 16)
    assert np.isfinite(Describer(torch.device("cpu")).logits([PICTURE], ["a ruler"])).all()
    assert not [each for each in recwarn if "calibrated" in str(each.message)]


def test_weights_that_did_not_load_are_refused():
    saved()
    weights = {f"module.{name}": each.clone() for name, each in load_file("siglip/model.safetensors").items()}
    save_file(weights, "siglip/model.safetensors", {"format": "pt"})
    with pytest.raises(ValueError, match="weights are not in its files"):
        described()


def test_a_wide_picture_keeps_its_ends():
    PICTURE.save("wide.png")
    given = read_given([0, 1] * 5, [0.2, 0.7] * 5, pictures=["wide.png"] * 10)
    assert np.array_equal(Reading(given.origin, 2).pictures(np.array([0]), 30)[0], PICTURE)

"""The manual's recipes for other trainers, run on Amazon reviews."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from fastai.torch_core import set_seed
from helpers import ROOT, patients

from ecsga_fastai import audit_predictions, group_accuracy
from ecsga_fastai.data.cuts import amazon, cut

FIND, *RECIPES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/trainers.md").read_text(encoding="utf-8"), re.S)


def tiny_encoder(texts):
    from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, trainers
    from transformers import BertConfig, BertForSequenceClassification, PreTrainedTokenizerFast

    words = Tokenizer(models.WordLevel(unk_token="[UNK]"))
    words.normalizer, words.pre_tokenizer = normalizers.Lowercase(), pre_tokenizers.Whitespace()
    words.train_from_iterator(texts, trainers.WordLevelTrainer(vocab_size=2000, special_tokens=["[PAD]", "[UNK]"]))
    config = BertConfig(
        vocab_size=2000, hidden_size=16, num_hidden_layers=1, num_attention_heads=1, intermediate_size=16
    )
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=words, pad_token="[PAD]")
    return {"encoder": BertForSequenceClassification(config), "tokenizer": tokenizer}


def answers(names, texts):
    x = names["words"].transform(texts)
    with torch.no_grad():
        tokens = names["tokenizer"](texts, truncation=True, padding=True, max_length=64, return_tensors="pt")
        return {
            "scikit-learn": names["model"].predict(x),
            "LightGBM": names["trees"].predict(x),
            "PyTorch": names["network"](torch.tensor(x.toarray()).float()).argmax(1).numpy(),
            "Trainer": names["encoder"].eval()(**tokens).logits.argmax(1).numpy(),
        }


def test_the_weights_lift_the_worst_group_in_every_trainer_for_the_quoted_price_at_most(data_dir):
    data = cut(amazon(data_dir), 1425, 75)
    rows, away = (
        pd.DataFrame({"text": each.x, "label": each.y, "category": each.bias}) for each in (data.train, data.test)
    )
    rows, away = rows.sample(frac=1, random_state=0), away.sample(2000, random_state=0)
    names, right = {"train": rows[:2200], "test": rows[2200:]}, []
    exec(FIND, names)
    for weights in (np.ones(2200), names["weights"]):
        set_seed(0)
        names |= tiny_encoder(list(rows["text"])) | {"weights": weights}
        exec("\n".join(RECIPES), names)
        right.append(answers(names, list(away["text"])))
    worst = [
        {
            name: group_accuracy(said, list(away["label"]), list(away["category"]))["worst_group"]
            for name, said in each.items()
        }
        for each in right
    ]
    assert worst[1]["scikit-learn"] > worst[0]["scikit-learn"] + 0.2
    assert all(worst[1][name] > worst[0][name] + 0.05 for name in worst[0])
    usual = away["category"] == away["label"].map(rows.groupby("label")["category"].median())
    before, after = ((each["scikit-learn"] == away["label"])[usual].mean() for each in right)
    assert 0 < before - after < names["found"].shortcuts[0].price + 0.05


def test_a_whole_table_as_metadata_is_caught():
    table = patients(1000, link=0.5)
    with pytest.warns(UserWarning, match="holds the label 'y'.*`features`"):
        found = audit_predictions(
            table["y"], 1 / (1 + np.exp(2 * table["fever"] - 1)) * 0.9 + 0.05 * (table["pulse"] < 0), metadata=table
        )
    assert found.verdict == "unclear" and "y" not in [each.view for each in found.cues]

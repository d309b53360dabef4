"""Tiny learners of every kind that people have. `test_zoo.py` crosses them with every entry point."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import torch
from fastai.callback.core import Callback
from fastai.data.all import CategoryBlock, ColReader, DataBlock, DataLoaders, IndexSplitter, parent_label
from fastai.learner import Learner, load_learner
from fastai.losses import BCEWithLogitsLossFlat, CrossEntropyLossFlat
from fastai.torch_core import set_seed
from helpers import quiet
from PIL import Image
from torch import nn
from torch.nn.utils.parametrizations import weight_norm
from torch.utils.data import DataLoader

from ecsga_fastai import tensor_dls

TRAIN, VALID, TEST = slice(0, 256), slice(256, 384), slice(384, 512)
_rng = np.random.default_rng(0)
Y = (_rng.random(512) < 0.4).astype(int)
CUE = Y ^ (_rng.random(512) < 0.15)  # The shortcut
SIGN = Y + 0.35 * _rng.normal(size=512)  # The real cue
NAMES = np.array(["no", "yes"])


@dataclass
class Animal:
    learn: Learner
    forms: dict  # The test items, with their labels, in each form that people pass
    test_dl: object  # From a learner to a loader of the test items, made without this package
    file: list = field(default_factory=list)  # The command line's words for them, if they can be in a file


def _table_forms(rows):
    return {"pandas": rows, "polars": pl.from_pandas(rows), "arrow": pa.Table.from_pandas(rows, preserve_index=False)}


def _pictures(folder, arch, side=16, **options):
    from fastai.vision.all import ImageBlock, Normalize, vision_learner

    paths = [folder / NAMES[y] / f"{i:03}.png" for i, y in enumerate(Y)]
    for path, cue, sign in zip(paths, CUE, SIGN):
        pixels = np.random.default_rng(int(path.stem)).integers(0, 40, (16, 16, 3))
        pixels[..., 0] += 200 * cue
        pixels[4:12, 4:12, 1] = np.clip(70 + 100 * sign, 0, 255)
        path.parent.mkdir(exist_ok=True)
        Image.fromarray(pixels.astype("uint8")).resize((side, side)).save(path)
    splitter, scale = IndexSplitter(range(256, 384)), Normalize.from_stats([0.3] * 3, [0.3] * 3)
    block = DataBlock((ImageBlock, CategoryBlock), get_y=parent_label, splitter=splitter, batch_tfms=scale)
    learn = vision_learner(block.dataloaders(paths[:384], bs=32, num_workers=0), arch, pretrained=False, **options)
    pd.DataFrame({"file": paths[TEST], "y": NAMES[Y[TEST]]}).to_csv(folder / "test.csv", index=False)
    forms = {"paths": paths[TEST], "strings": [str(path) for path in paths[TEST]]}
    forms |= {"series": pd.Series(forms["strings"]), "loader": learn.dls.test_dl(paths[TEST], with_labels=True)}
    return Animal(learn, forms, lambda learn: learn.dls.test_dl(paths[TEST]), [folder / "test.csv", "--image", "file"])


def small_body(pretrained=False):
    return nn.Sequential(nn.Conv2d(3, 8, 3, 2), nn.BatchNorm2d(8), nn.ReLU(), nn.AdaptiveAvgPool2d(1))


def vision(folder):
    return _pictures(folder, small_body, lin_ftrs=[16])


def timm(folder):
    "Smaller pictures would leave a strided convolution one pixel, for which PyTorch's bfloat16 gradient is wrong."
    return _pictures(folder, "test_resnet", 32, lin_ftrs=[16])


def tabular(folder):
    "It has gaps, codes as numbers and as categories, dates as categories, and a category that only the test has."
    from fastai.tabular.all import Categorify, FillMissing, Normalize, TabularDataLoaders, tabular_learner

    rows = pd.DataFrame({"day": np.array(["2020-01-01", "2021-06-01"])[CUE], "sign": SIGN.round(3), "y": NAMES[Y]})
    rows = rows.assign(ward=11 + rows.index % 3, bed_code=rows.index % 4, smokes=rows.index % 5 == 0)
    rows.loc[::40, "sign"], rows.loc[500:, "ward"] = np.nan, 99
    columns = {"cat_names": ["day", "ward", "smokes"], "cont_names": ["sign", "bed_code"], "y_names": "y"}
    dls = TabularDataLoaders.from_df(
        rows[:384], procs=[Categorify, FillMissing, Normalize], valid_idx=list(range(256, 384)), bs=32, **columns
    )
    respelt = {"ward": rows["ward"].astype(float), "smokes": rows["smokes"].astype(str).str.upper()}
    rows.assign(**respelt)[TEST].to_csv(folder / "test.csv", index=False)
    forms = _table_forms(rows[TEST]) | {"loader": dls.test_dl(rows[TEST])}
    return Animal(tabular_learner(dls, [16]), forms, lambda learn: learn.dls.test_dl(rows[TEST]), [folder / "test.csv"])


def text(folder):
    "Its column is not called `text`, and its texts differ in length, so they are padded."
    from fastai.text.all import AWD_LSTM, BaseTokenizer, TextBlock, awd_lstm_clas_config, text_classifier_learner

    words = [
        [["north", "south"][cue]] * 3 + [["bad", "good"][int(sign > 0.5)]] + ["film"] * (i % 4)
        for i, (cue, sign) in enumerate(zip(CUE, SIGN))
    ]
    rows = pd.DataFrame({"review": list(map(" ".join, words)), "y": NAMES[Y]})
    texts = TextBlock.from_df("review", tok=BaseTokenizer(), rules=[], min_freq=1, seq_len=16, n_workers=0)
    getters = {"get_x": ColReader("text"), "get_y": ColReader("y")}
    block = DataBlock((texts, CategoryBlock), splitter=IndexSplitter(range(256, 384)), **getters)
    config = awd_lstm_clas_config | {"emb_sz": 8, "n_hid": 8, "n_layers": 1}
    dls = block.dataloaders(rows[:384], bs=32, num_workers=0)
    learn = text_classifier_learner(dls, AWD_LSTM, seq_len=16, config=config, pretrained=False, drop_mult=0.1)
    rows[TEST].to_csv(folder / "test.csv", index=False)
    file = [folder / "test.csv", "--text", "review"]
    return Animal(learn, _table_forms(rows[TEST]), lambda learn: learn.dls.test_dl(list(rows["review"][TEST])), file)


class TakesDictionary(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, inputs):
        return self.model(**inputs)


class Unpack(Callback):
    def after_pred(self):
        self.learn.pred = self.pred.logits


class Exportable(list):
    def new_empty(self):
        return Exportable()


def hugging_face(folder):
    from transformers import BertConfig, BertForSequenceClassification

    ids = torch.tensor(np.stack([1 + CUE, 1 + CUE, 3 + (SIGN > 0.5), 5 + np.arange(512) % 200], 1))
    items = [({"input_ids": row, "attention_mask": torch.ones(4).long()}, int(y)) for row, y in zip(ids, Y)]
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 16}
    model = TakesDictionary(BertForSequenceClassification(BertConfig(vocab_size=205, **sizes)))
    dls = DataLoaders.from_dsets(Exportable(items[TRAIN]), Exportable(items[VALID]), bs=32)
    test = DataLoader(items[TEST], 32)
    return Animal(Learner(dls, model, CrossEntropyLossFlat(), cbs=Unpack()), {"loader": test}, lambda learn: test)


class HeadFirst(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.body = nn.Linear(8, 2), nn.Sequential(nn.Linear(2, 8), nn.Tanh())

    def forward(self, x):
        return self.head(self.body(x))


def bare(folder):
    x, y = torch.tensor(np.stack([3.0 * CUE, SIGN], 1)).float(), torch.tensor(Y)
    dls, test = tensor_dls((x[TRAIN], y[TRAIN]), (x[VALID], y[VALID]), bs=32), list(zip(x[TEST], y[TEST]))
    forms = {"tensors": (x[TEST], y[TEST]), "loader": DataLoader(test, 50), "shuffled": DataLoader(test, 50, True)}
    return Animal(Learner(dls, HeadFirst(), nn.CrossEntropyLoss()), forms, lambda learn: forms["loader"])


KINDS = [vision, timm, tabular, text, hugging_face, bare]


def _change_head(learn, change):
    linear = [name for name, layer in learn.model.named_modules() if isinstance(layer, nn.Linear)]
    parent, _, name = ("head" if "head" in linear else linear[-1]).rpartition(".")
    owner = learn.model.get_submodule(parent)
    setattr(owner, name, change(getattr(owner, name)))
    learn.opt = None


def plain(learn):
    pass


def exported(learn):
    "`made` exports it and loads it again, once it is trained."


def compiled(learn):
    learn.opt = None
    learn.model = torch.compile(learn.model, backend="eager")
    learn.splitter = all_weights  # The usual one cannot index a compiled model


def all_weights(model):
    return list(model.parameters())


def scripted(learn):
    "Of models that TorchScript cannot take whole, the last layer."
    if isinstance(learn.model, HeadFirst):
        learn.model = torch.jit.script(learn.model)
    else:
        _change_head(learn, torch.jit.script)


def half(learn):
    from ecsga_fastai.callback.precision import CPUBFloat16Callback

    learn.add_cb(CPUBFloat16Callback())


def parametrised(learn):
    _change_head(learn, weight_norm)


def wide(learn):
    _change_head(learn, lambda head: nn.Linear(head.in_features, 5))


def one_logit(learn):
    _change_head(learn, lambda head: nn.Linear(head.in_features, 1))
    learn.loss_func = BCEWithLogitsLossFlat()


def weighted(learn):
    learn.loss_func = CrossEntropyLossFlat(weight=torch.tensor([1.0, 3.0]))


class Cautious(Callback):
    "Outside training it favours the second class, and only once the loss is known."

    order = 60

    def after_loss(self):
        if not self.training:
            self.learn.pred = self.pred + torch.tensor([0, 1.5])


def own_callback(learn):
    learn.add_cb(Cautious())


VARIANTS = [plain, exported, compiled, scripted, half, parametrised, wide, one_logit, weighted, own_callback]


def reloaded(learn, path):
    learn.export(Path(path).absolute())
    return quiet(load_learner(path))


def made(kind, variant, folder, n_epoch=3):
    "A learner of that kind and variant, trained for so many epochs."
    set_seed(0)
    animal = kind(folder)
    learn = quiet(animal.learn)
    variant(learn)
    with learn.no_logging():
        if n_epoch:
            learn.fit_one_cycle(n_epoch, 2e-2)
    return replace(animal, learn=reloaded(learn, folder / "made.pkl")) if variant is exported and n_epoch else animal

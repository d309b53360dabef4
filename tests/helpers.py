"""Small learners of every kind, whose inputs reveal which item they are."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from fastai.callback.core import Callback
from fastai.data.block import CategoryBlock, DataBlock
from fastai.data.core import DataLoaders
from fastai.data.transforms import RandomSplitter, get_image_files, parent_label
from fastai.learner import Learner
from fastai.losses import CrossEntropyLossFlat
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, Dataset

from ecsga_fastai import tensor_dls
from ecsga_fastai.auto.results import DebiasResult
from ecsga_fastai.core.splits import Splits
from ecsga_fastai.defaults.learners import Choices, make_setup
from ecsga_fastai.defaults.mending import question_of, searched
from ecsga_fastai.readers.userdata import Columns, read_user_data

ROOT = Path(__file__).parent.parent
N = 53


def shortcut_data(n=400, n_classes=2, rho=0.9, seed=0):
    "A faint real cue, and a loud shortcut that is wrong for the flagged items."
    generator = torch.Generator().manual_seed(seed)
    y = torch.randint(n_classes, (n,), generator=generator)
    flags = torch.rand(n, generator=generator) > rho
    bias = torch.where(flags, (y + torch.randint(1, n_classes, (n,), generator=generator)) % n_classes, y)
    cue = torch.eye(n_classes)[y] + 0.4 * torch.randn(n, n_classes, generator=generator)
    return torch.cat([cue, 4 * torch.eye(n_classes)[bias]], 1), y, flags


def labelled_data(n=400, rho=0.9, seed=0):
    "Three labels, each with a faint real cue. The first two have a loud shortcut too, and the second is rare."
    generator = torch.Generator().manual_seed(seed)
    y = (torch.rand(n, 3, generator=generator) < torch.tensor([0.5, 0.2, 0.5])).float()
    flags = torch.rand(n, 3, generator=generator) > torch.tensor([rho, rho, 0.5])
    x = torch.cat([2 * y - 1 + 0.6 * torch.randn(n, 3, generator=generator), 8 * (y.bool() ^ flags) - 4], 1)
    return x, y, flags & (torch.arange(3) < 2)


def net(n_in=4, n_out=2):
    return nn.Sequential(nn.Linear(n_in, 16), nn.ReLU(), nn.Linear(16, n_out))


def learner(x, y, *cbs, bs=32, model=None, loss=None, valid=True, **options):
    dls = tensor_dls((x, y), (x[:40], y[:40]) if valid else None, bs=bs)
    model = model or net(x.shape[1], int(y.max()) + 1)
    return quiet(Learner(dls, model, loss_func=loss or nn.CrossEntropyLoss(), cbs=list(cbs), **options))


def quiet(learn):
    if hasattr(learn, "progress"):
        learn.remove_cb(learn.progress)
    learn.logger = print
    return learn


def weights_of(model):
    return torch.cat([p.detach().flatten().clone() for p in model.parameters()])


def run_python(*args, **options):
    done = subprocess.run([sys.executable, *map(str, args)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


class Interrupt(Callback):
    "Ctrl-C in the middle of an epoch."

    def __init__(self, epoch):
        self.at = epoch

    def after_pred(self):
        if self.training and (self.epoch, self.iter) == (self.at, 1):
            raise KeyboardInterrupt


@dataclass
class Case:
    learn: Learner
    ids: list  # The number written into each item of the training set
    read_ids: object  # From a batch's inputs to those numbers


class Pairs(Dataset):
    "Two inputs, and nothing that tells the labels."

    def __len__(self):
        return N

    def __getitem__(self, i):
        return torch.tensor([i / 100]).float(), torch.tensor([i % 5 / 5, 1.0]).float(), i % 3


class TwoInputs(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = net(3, 3)

    def forward(self, a, b):
        return self.layers(torch.cat([a, b], 1))


def _first_column(xb):
    return (xb[0][:, 0] * 100).round()


def tensor_case(folder, workers):
    x = torch.stack([torch.arange(N) / 100, torch.rand(N)], 1)
    return Case(learner(x, torch.arange(N) % 3, bs=8), list(range(N)), _first_column)


def torch_case(folder, workers):
    train = DataLoader(Pairs(), batch_size=8, shuffle=True, num_workers=workers, drop_last=True)
    dls = DataLoaders(train, DataLoader(Pairs(), batch_size=16))
    return Case(quiet(Learner(dls, TwoInputs(), nn.CrossEntropyLoss())), list(range(N)), _first_column)


def _from_dsets(**options):
    dls = DataLoaders.from_dsets(Pairs(), Pairs(), bs=8, **options)
    return Case(quiet(Learner(dls, TwoInputs(), CrossEntropyLossFlat())), list(range(N)), _first_column)


def fastai_case(folder, workers):
    return _from_dsets(num_workers=workers)


def weighted_case(folder, workers):
    from fastai.callback.data import WeightedDL

    case = _from_dsets(num_workers=workers)
    case.learn.dls.train = WeightedDL(Pairs(), bs=8, wgts=np.arange(1, N + 1), shuffle=True, num_workers=workers)
    return case


def partial_case(folder, workers):
    from fastai.callback.data import PartialDL

    case = _from_dsets(num_workers=workers)
    case.learn.dls.train = PartialDL(Pairs(), bs=8, partial_n=32, shuffle=True, num_workers=workers)
    return case


def write_images(folder, n=N):
    "The red channel is the image's number; the others are noise."
    rng = np.random.default_rng(0)
    for i in range(n):
        pixels = rng.integers(0, 255, (20, 24, 3), dtype="uint8")
        pixels[..., 0] = i
        (folder / f"class {i % 3}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"class {i % 3}" / f"{i}.png")
    return folder


def image_dls(folder, workers=0, seed=1, size=16, **options):
    from fastai.vision.all import Flip, ImageBlock, RandomResizedCrop

    block = DataBlock(
        (ImageBlock, CategoryBlock),
        get_y=parent_label,
        **{"get_items": get_image_files, "splitter": RandomSplitter(seed=seed)} | options,
        item_tfms=RandomResizedCrop(size),
        batch_tfms=Flip(),
    )
    return block.dataloaders(folder, bs=8, num_workers=workers)


def vision_case(folder, workers):
    dls = image_dls(write_images(folder / "images"), workers)
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Flatten(), nn.Dropout(), nn.Linear(784, 3))
    ids = [int(path.stem) for path in dls.train_ds.items]
    return Case(quiet(Learner(dls, model)), ids, lambda xb: (xb[0][:, 0, 8, 8] * 255).round())


def table():
    rows = np.arange(N)
    columns = {"id": rows / 100, "shade": np.array(list("abcd"))[rows % 4], "y": np.array(list("xyz"))[rows % 3]}
    return pd.DataFrame(columns, index=rows + 1000)


def tabular_case(folder, workers):
    from fastai.tabular.all import Categorify, TabularPandas, tabular_learner

    splits = RandomSplitter(seed=1)(range(N))
    dls = TabularPandas(table(), [Categorify], ["shade"], ["id"], "y", splits=splits).dataloaders(
        8, num_workers=workers
    )
    return Case(quiet(tabular_learner(dls, layers=[8])), list(splits[0]), lambda xb: _first_column(xb[1:]))


def text_case(folder, workers):
    "Some texts are longer than one chunk of the encoder, which then relies on the order of the batch."
    from fastai.text.all import AWD_LSTM, BaseTokenizer, ColReader, TextBlock, awd_lstm_clas_config
    from fastai.text.all import text_classifier_learner as text_learner

    texts = [" ".join(["good", "bad", "film"][(i * k) % 3] for k in range(i + 1)) for i in range(N)]
    frame = pd.DataFrame({"text": texts, "y": table()["y"].to_numpy()})
    text = TextBlock.from_df("text", tok=BaseTokenizer(), rules=[], min_freq=1, seq_len=16, n_workers=0)
    block = DataBlock(
        (text, CategoryBlock), get_x=ColReader("text"), get_y=ColReader("y"), splitter=RandomSplitter(seed=1)
    )
    dls = block.dataloaders(frame, bs=8, num_workers=workers)
    config = awd_lstm_clas_config | {"emb_sz": 8, "n_hid": 8, "n_layers": 1}
    learn = text_learner(dls, AWD_LSTM, seq_len=16, config=config, pretrained=False)
    return Case(quiet(learn), list(dls.train_ds.items.index), lambda xb: (xb[0] != 1).sum(1) - 1)


CASES = [tensor_case, torch_case, fastai_case, weighted_case, partial_case, vision_case, tabular_case, text_case]


def framed(n=1200, share=0.5, rho=0.93):
    "The middle says the class, faintly. The frame goes with it for the share `rho`."
    y, flags = (torch.rand(n) < share).long(), torch.rand(n) > rho
    x = 0.3 * torch.randn(n, 3, 16, 16)
    x[:, 0] += (y ^ flags)[:, None, None]
    x[:, 0, 4:12, 4:12] = 0
    x[:, 1, 7:9, 7:9] += (y + 0.5 * torch.randn(n))[:, None, None]
    return x, y, flags


def pretrained():
    "A frozen body that passes both cues on, and a head that could learn every exception by heart."
    torch.manual_seed(0)
    body = nn.Sequential(nn.Conv2d(3, 8, 1), nn.BatchNorm2d(8), nn.Conv2d(8, 8, 2, 2), nn.Flatten())
    for layer in body[::2]:
        layer.requires_grad_(False)
    return nn.Sequential(body, nn.Sequential(nn.BatchNorm1d(512), nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, 2)))


def tunable(x, y, *cbs, model=None):
    "As `vision_learner` makes it: a frozen body and a head, in two parameter groups."
    learn = learner(x, y, *cbs, model=model or pretrained(), loss=CrossEntropyLossFlat(), splitter=body_and_head)
    learn.pretrained = True
    learn.freeze()
    return learn


def body_and_head(model):
    return [list(part.parameters()) for part in model]


def splits_of(labels, groups=None):
    groups = np.arange(len(labels)) if groups is None else groups
    return Splits(labels, labels.max() + 1, np.ones(len(labels), bool), groups)


def ward_table(n=1200):
    "Two faint real cues."
    rng, ill = np.random.default_rng(0), np.arange(n) % 2
    signs = {name: (ill + rng.normal(size=n)).round(2) for name in ("fever", "pulse")}
    return pd.DataFrame(signs | {"y": np.array(["well", "ill"])[ill]})


def reviews(n=1200, seed=0, space=" "):
    "Twenty of 400 words, of which each leans a little to a class."
    rng, good = np.random.default_rng(seed), np.arange(n) % 2
    words = np.array([f"w{i}" if space else chr(0x4E00 + i) for i in range(400)])
    halves = good[:, None] ^ (rng.random((n, 20)) < 0.36)
    texts = [space.join(row) for row in words[2 * rng.integers(200, size=(n, 20)) + halves]]
    return pd.DataFrame({"text": texts, "y": np.array(["bad", "good"])[good]})


def setup_of(table, **columns):
    "The command line's learner for a table whose label is `y`."
    table.to_csv("table.csv", index=False)
    return make_setup(read_user_data(Path("table.csv"), Columns("y", **columns)), Choices())


def audited(table, **columns):
    setup = setup_of(table, **columns)
    return DebiasResult(searched(setup, 5, question_of(setup)), "")


def patients(n=3000, link=0.93, seed=0):
    "A faint real sign, a ward that is an input too, and a clinic that is none."
    rng = np.random.default_rng(seed)
    ill = rng.integers(2, size=n)
    ward = np.array(["A", "B"])[ill ^ (rng.random(n) > link)]
    signs = {name: ill + rng.normal(size=n) for name in ("fever", "pulse")}
    return pd.DataFrame(signs | {"ward": ward, "clinic": np.char.add("at ", ward), "y": np.array(["well", "ill"])[ill]})


def tabular(table):
    from fastai.tabular.all import Categorify, Normalize, TabularPandas, tabular_learner

    splits = list(range(800, len(table))), list(range(800))
    rows = TabularPandas(table, [Categorify, Normalize], ["ward"], ["fever", "pulse"], "y", CategoryBlock(), splits)
    return quiet(tabular_learner(rows.dataloaders(64), layers=[32]))


def trained_tabular(table):
    (learn := tabular(table)).fit_one_cycle(3, 1e-2)
    return learn

"""Small made-up folders in the layouts that people download."""

import io
import tarfile
from itertools import product

import numpy as np
import pandas as pd
from PIL import Image


def picture(path, side=20, shade=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    pixels = np.random.randint(256, size=(side, side, 3)) if shade is None else np.full((side, side, 3), shade)
    Image.fromarray(pixels.astype("uint8")).save(path)


def _rows(counts):
    "Name, label, bias and split: `counts` gives the aligned and the conflicting images of a class in each split."
    cells = [
        (y, bias, split) for split, y, bias in product(counts, (0, 1), (0, 1)) for _ in range(counts[split][y != bias])
    ]
    return pd.DataFrame(
        [(f"{i + 1:06}.jpg", *cell) for i, cell in enumerate(cells)], columns=["name", "y", "bias", "split"]
    )


def waterbirds(folder, authors=False, train=(6, 2), images=True):
    rows = _rows({0: train, 1: (1, 1), 2: (2, 2)})
    root = folder / ("" if authors else "waterbird_complete95_forest2water2")
    rows["name"] = "001.Black_footed_Albatross/" + rows["name"]
    for name in rows["name"]:
        _image(root / ("img" if authors else "") / name, images)
    if authors:
        for name, split in (("train", 0), ("test", 2)):
            lines = [f"{row.name}###{row.y}###{row.bias}\n" for row in rows[rows["split"] == split].itertuples()]
            (root / f"{name}.txt").write_text("".join(lines))
    else:
        rows.rename(columns={"name": "img_filename", "bias": "place"}).to_csv(
            root / "metadata.csv", index_label="img_id"
        )
    return folder


def _image(path, real):
    path.parent.mkdir(parents=True, exist_ok=True)
    picture(path) if real else path.touch()


def celeba(folder, kaggle=False, train=(6, 2), images=True):
    rows = _rows({0: train, 1: (2, 2), 2: (1, 1)})
    for name in rows["name"]:
        _image(folder / "img_align_celeba" / ("img_align_celeba" if kaggle else "") / name, images)
    marks = pd.DataFrame(
        {"image_id": rows["name"], "Bald": -1, "Blond_Hair": 2 * rows["y"] - 1, "Male": 1 - 2 * rows["bias"]}
    )
    parts = pd.DataFrame({"image_id": rows["name"], "partition": rows["split"]})
    if kaggle:
        marks.to_csv(folder / "list_attr_celeba.csv", index=False)
        parts.to_csv(folder / "list_eval_partition.csv", index=False)
    else:
        lines = [f"{name} " + " ".join(f"{mark:2}" for mark in row) for name, *row in marks.to_numpy()]
        (folder / "list_attr_celeba.txt").write_text("\r\n".join([str(len(rows)), "Bald Blond_Hair Male ", *lines]))
        parts.to_csv(folder / "list_eval_partition.txt", sep=" ", index=False, header=False)
    return folder


def bar(folder):
    for split, name, i in product(("train", "test"), ("pole vaulting", "diving"), range(4)):
        picture(folder / split / f"{name}_{i}.jpg")
    return folder


def dfa(folder, side):
    for i, (place, y) in enumerate(
        product(["0.5pct/align"] * 3 + ["0.5pct/conflict", "0.5pct/valid", "test", "test"], (0, 1))
    ):
        bias = 1 - y if "conflict" in place or i > 11 else y
        picture(folder / place / str(y) / f"{i}_{y}_{bias}.png", side, shade=i)
    return folder


def cifar(folder):
    folder.mkdir(parents=True, exist_ok=True)
    with tarfile.open(folder / "cifar10-jpeg.tar.xz", "w:xz", preset=0) as archive:
        for split, c, i in product(("train", "test"), range(10), range(10)):
            Image.new("RGB", (32, 32), (25 * c, 20 * i, 90)).save(file := io.BytesIO(), "JPEG")
            (member := tarfile.TarInfo(f"{split}/class{c}/{i}.jpg")).size = file.tell()
            archive.addfile(member, io.BytesIO(file.getvalue()))
    return folder

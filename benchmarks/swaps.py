"""What each choice in a background swap earns, on a frozen ResNet-18.

A linear layer is fitted to 800 Waterbirds training pictures without exceptions and three swapped copies of each, at 112
pixels. It is judged on Waterbirds' validation split, which no other table uses.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import timm
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.nn import functional as F

from ecsga_fastai.auto.swapped import COPIES, DECAY
from ecsga_fastai.bench.results import Results, markdown
from ecsga_fastai.core.probe import Probe
from ecsga_fastai.data.downloads import unpacked
from ecsga_fastai.defaults.loading import DEFAULT_ARCH
from ecsga_fastai.networks.precision import FastPass
from ecsga_fastai.views.objects import GRID, hottest, unlike_the_border
from ecsga_fastai.views.swaps import Swapper

SIZE = 112


def _standardised(values: Tensor) -> Tensor:
    values = F.interpolate(values, GRID, mode="bilinear").flatten(1)
    return F.layer_norm(values, values.shape[1:]).view(-1, 1, GRID, GRID)


class Unsharpened(Swapper):
    "The mask from the last stage alone"

    def masks(self, inputs: Any) -> Tensor:
        return hottest(self.heat(self.finder.maps(inputs)[-1]), (SIZE, SIZE))  # type: ignore[union-attr]

    def heat(self, maps: Tensor) -> Tensor:
        "Where the object seems to be."
        return unlike_the_border(maps)


class ChannelSum(Unsharpened):
    "The mask from the sum of the last maps"

    def heat(self, maps: Tensor) -> Tensor:
        return _standardised(maps.sum(1, keepdim=True))


class Centre(Swapper):
    "The centre of the picture as the mask"

    def masks(self, inputs: Any) -> Tensor:
        steps = torch.linspace(-1, 1, GRID) ** 2
        return hottest(_standardised(-(steps[:, None] + steps).expand(len(inputs[0]), 1, -1, -1)), (SIZE, SIZE))


class Moved(Swapper):
    "The object at a random scale and place"

    def pasted(self, pixels: Tensor, masks: Tensor, backgrounds: Tensor) -> Tensor:
        scale, shift = torch.empty(len(pixels), 1, 1).uniform_(0.8, 1.4), 0.6 * torch.rand(len(pixels), 2, 1) - 0.3
        grid = F.affine_grid(torch.cat([scale * torch.eye(2), shift], 2), list(pixels.shape), align_corners=False)
        moved = F.grid_sample(torch.cat([pixels, masks], 1), grid, align_corners=False)
        return backgrounds.lerp(moved[:, :-1], moved[:, -1:])


class Decoy(Swapper):
    "A patch of a third background under the object"

    def pasted(self, pixels: Tensor, masks: Tensor, backgrounds: Tensor) -> Tensor:
        patches = masks.roll(1, 0).roll(torch.randint(-SIZE // 4, SIZE // 4, (2,)).tolist(), (2, 3))
        return backgrounds.lerp(backgrounds.roll(1, 0), patches).lerp(pixels, masks)


class Grey(Swapper):
    "Plain grey in the place of a donor"

    def pasted(self, pixels: Tensor, masks: Tensor, backgrounds: Tensor) -> Tensor:
        return pixels * masks


VARIANTS: dict[str, type[Swapper] | None] = {"No swap": None, "As we do it": Swapper} | {
    str(each.__doc__): each for each in (Unsharpened, ChannelSum, Centre, Moved, Decoy, Grey)
}


def _pictures(folder: Path, rows: pd.DataFrame) -> Tensor:
    pictures = [ImageOps.fit(Image.open(folder / file).convert("RGB"), (SIZE, SIZE)) for file in rows["img_filename"]]
    return (torch.from_numpy(np.array(pictures)).permute(0, 3, 1, 2) / 255 - 0.45) / 0.225


class _Bench:
    def __init__(self, data_dir: Path) -> None:
        table = pd.read_csv((folder := unpacked(data_dir, "waterbirds")) / "metadata.csv")
        train = table.query("split == 0 and y == place").groupby("y").sample(400, random_state=0)
        train, self.valid = train.sample(frac=1, random_state=0), table.query("split == 1")
        self.net = timm.create_model(DEFAULT_ARCH, pretrained=True, num_classes=0, global_pool="catavgmax").eval()
        self.x, self.y = _pictures(folder, train), torch.tensor(train["y"].to_numpy())
        self.own, self.held = self._features(self.x), self._features(_pictures(folder, self.valid))

    @torch.no_grad()
    def _features(self, x: Tensor, swapper: Swapper | None = None) -> np.ndarray:
        fast = FastPass(self.net)
        batches = [slice(start, start + 32) for start in range(0, len(x), 32)]
        rows = [fast(self.net, *(swapper([x[at]], self.y[at]) if swapper else [x[at]])) for at in batches]
        return torch.cat(rows).float().numpy()

    def measure(self, kind: type[Swapper] | None) -> dict[str, Any]:
        "Accuracy with that kind of swap."
        torch.manual_seed(0)
        rows = [self.own]
        if kind:
            swapper = kind(self.net, [self.x[:2]], ["background"])
            swapper.share = 1
            rows += [self._features(self.x, swapper) for _ in range(COPIES)]
        y = np.tile(self.y.numpy(), len(rows))
        said = Probe(np.vstack(rows), y, 2, 0 * y, np.ones(len(y))).fitted(self.held, DECAY).argmax(1)
        groups = (self.valid["y"] == said).groupby([self.valid["y"], self.valid["place"]]).mean()
        return {"last": groups.mean(), "worst": groups.min(), "usual": (groups[0, 0] + groups[1, 1]) / 2}


def run_swap_ablations(data_dir: Path, results: Results) -> str:
    "Measure what `results` lacks, and return the table."
    bench, lines = None, []
    for title, kind in VARIANTS.items():
        if not (results.read_only or results.find({"variant": title})):
            bench = bench or _Bench(data_dir)
            results.run({"variant": title}, partial(bench.measure, kind))
        if row := results.find({"variant": title}):
            figures = "{:.1f} / {:.1f} [{:.1f}]".format(*(100 * row[key] for key in ("last", "worst", "usual")))
            lines.append({"Background swap": title, "Mean / worst group [usual pictures]": figures})
    return markdown(lines)

"""What we are timed against. The floor, a bare loop on tensor slices; and a conventional script.

Both do the arithmetic of our callbacks by hand, without fastai. They differ only in how they are fed, and in the
optimiser: the floor slices a tensor and uses fused Adam, while the conventional script has a per-item `Dataset`,
`ToTensor`, two workers and default Adam. Each epoch ends with a pass over the validation set, as fastai's does.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import ToTensor

from ecsga_fastai.batches.loaders import stratify

Feed = Callable[[list[Tensor]], Iterable[tuple[Tensor, Tensor]]]


def sliced(x: Tensor, y: Tensor) -> Feed:
    "Batches cut from a tensor."
    return lambda plan: ((x.index_select(0, idx), y[idx]) for idx in plan)


class _OneByOne(Dataset):
    def __init__(self, picture: Callable[[int], Any], y: Tensor) -> None:
        self.picture, self.y, self.transform = picture, y, ToTensor()

    def __getitem__(self, i: int) -> tuple[Tensor, Tensor]:
        return self.transform(self.picture(i)), self.y[i]


def one_by_one(picture: Callable[[int], Any], y: Tensor) -> Feed:
    "Batches put together from single pictures by two workers."
    return lambda plan: DataLoader(_OneByOne(picture, y), batch_sampler=[row.tolist() for row in plan], num_workers=2)


@dataclass
class Script:
    "Both stages, written out by hand."

    train: Feed
    valid: Feed
    flags: Tensor
    n_valid: int
    bs: int
    make_model: Callable[[], nn.Module]
    fused: bool

    def __post_init__(self) -> None:
        self.peers, self.model, self.total = [self.make_model(), self.make_model()], self.make_model(), 0.0
        self.peer_opt = torch.optim.Adam(nn.ModuleList(self.peers).parameters(), fused=self.fused)
        self.opt = torch.optim.Adam(self.model.parameters(), fused=self.fused)
        self.sizes = [self.bs] * (len(self.flags) // self.bs)

    @torch.inference_mode()
    def _read(self, feed: Feed, n: int, models: list[nn.Module]) -> Any:
        batches = feed(list(torch.arange(n).split(2 * self.bs)))
        p = [torch.cat([m.eval()(x).softmax(1).gather(1, y[:, None]) for m in models], 1) for x, y in batches]
        return torch.cat(p).sum(1)

    def scoring_epoch(self) -> None:
        "Peer-picking, then a scoring pass."
        for x, y in self.train(list(torch.randperm(len(self.flags)).split(self.bs))[: len(self.sizes)]):
            logits = [peer.train()(x) for peer in self.peers]
            losses = torch.stack([F.cross_entropy(z, y, reduction="none") for z in logits])
            p = losses.detach().neg().exp()
            sure = p > 0.5 * p.new_zeros(2, logits[0].shape[1]).scatter_reduce_(1, y.expand_as(p), p, "amax")[:, y]
            agreed = sure.all(0).float()
            (losses * (agreed - 1e-4 * (sure.float() - agreed))).mean(1).sum().backward()
            self.peer_opt.step()
            self.peer_opt.zero_grad()
        self.total += 1 - self._read(self.train, len(self.flags), self.peers) / 2
        self._read(self.valid, self.n_valid, self.peers[:1])

    def alignment_epoch(self) -> None:
        "Gradient alignment."
        order = torch.randperm(len(self.flags))
        plan = stratify(order[self.flags[order]], order[~self.flags[order]], self.sizes, torch.Generator())
        quota = int(self.flags[plan[0]].sum())
        for x, y in self.train(plan):
            losses = F.cross_entropy(self.model.train()(x), y, reduction="none")
            pull = 1 - losses.detach().neg().exp()
            r = pull[:quota].sum() / (1.6 * pull[quota:].sum() + 1e-10)
            ((losses[:quota].sum() + r * losses[quota:].sum()) / (quota + r * (self.bs - quota))).backward()
            self.opt.step()
            self.opt.zero_grad()
        self._read(self.valid, self.n_valid, [self.model])

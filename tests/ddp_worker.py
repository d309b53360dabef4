"""Run by test_distributed.py in each of two processes, and alone as the reference."""

import sys

import torch
from fastai.callback.core import Callback
from fastai.optimizer import SGD
from fastai.torch_core import num_distrib, rank_distrib, set_seed
from helpers import framed, labelled_data, learner, net, pretrained, shortcut_data, tabular_case, weights_of

from ecsga_fastai import GradientAlignmentCallback, GroupMetric, PeerPickingCallback, debias


def fit(make, n, bs, n_epoch, together):
    x, y, flags = shortcut_data(n, 3, rho=0.8)
    set_seed(0)
    model, twin, seen = net(6, 3), net(6, 3), []
    cb = PeerPickingCallback(0.9, twin=twin) if make == "peers" else GradientAlignmentCallback(flags)
    if make == "peers" and n_epoch > 1:  # Here each process starts with a twin of its own
        set_seed(rank_distrib())
        cb = PeerPickingCallback(checkpoint=f"{sys.argv[1]}/checkpoint{num_distrib()}.pt")
    spy = Callback(before_batch=lambda s: s.training and seen.append([int((x == a).all(1).nonzero()) for a in s.xb[0]]))
    learn = learner(x, y, cb, spy, bs=bs, model=model, opt_func=SGD, metrics=GroupMetric(flags[:40]))
    learn.dls.train.drop_last = False
    with together(learn):
        learn.fit(n_epoch, 0.5)
    found = {"weights": weights_of(model), "seen": seen, "flags": flags, "metric": learn.recorder.values[-1][2]}
    if make == "peers":
        found |= {"scores": cb.scores.values, "twin": weights_of(cb.twin.model)}
    return found | {"metric alone": learn.validate()[1]}


def fit_labels(size, together):
    "Several labels, some unknown, in one batch that the processes share."
    x, y, flags = labelled_data(48, rho=0.8)
    y[::5, 1], found = float("nan"), []
    set_seed(0)
    peers = PeerPickingCallback(0.9, twin=net(6, 3))
    for cb in (peers, GradientAlignmentCallback(flags)):
        set_seed(1)
        loss = torch.nn.BCEWithLogitsLoss()
        learn = learner(x, y, cb, bs=48 // size, model=net(6, 3), loss=loss, opt_func=SGD)
        with together(learn):
            learn.fit(1, 0.5)
        found.append(weights_of(learn.model))
    return [peers.scores.values, *found]


def main():
    from fastai.distributed import DistributedDL

    def broadcast(self, idxs, rank):  # fastai's own sends the indices through CUDA
        idxs = torch.tensor(idxs)
        torch.distributed.broadcast(idxs, rank)
        return idxs.tolist()

    DistributedDL._broadcast = broadcast
    together, size = lambda learn: learn.distrib_ctx(sync_bn=False, cpu=True), max(num_distrib(), 1)
    found = {}
    for make in ("peers", "align"):
        found[make, "step"] = fit(make, 48, 48 // size, 1, together)
        found[make, "odd"] = fit(make, 77, 16 // size, 2, together)
    found["labels"] = fit_labels(size, together)
    if size > 1:
        learn, peers = tabular_case(None, 0).learn, PeerPickingCallback()
        with together(learn):
            learn.fit(2, cbs=peers)
        found["tabular"] = peers.scores.values
        set_seed(rank_distrib())
        learn = learner(*shortcut_data(800)[:2], bs=16)
        with together(learn):
            result = debias(learn, 4, 1e-2)
        found["debias"] = (result.verdict, result.scores.values, weights_of(learn.model))
        learn = learner(*labelled_data(800)[:2], bs=16, model=net(6, 3), loss=torch.nn.BCEWithLogitsLoss())
        with together(learn):
            result = debias(learn, 4, 1e-2)
        found["several"] = (result.verdict, result.scores.values, weights_of(learn.model))
        set_seed(0)
        x, y, _ = framed(603)
        learn, looked = learner(x, y, bs=16, model=pretrained()), []
        learn.model[0][0].register_forward_hook(lambda layer, args, out: looked.append(len(out) * (learn.opt is None)))
        with together(learn):
            result = debias(learn, 2)
        found["pretrained"] = (result.verdict, result.scores.values, weights_of(learn.model), sum(looked))
    torch.save(found, f"{sys.argv[1]}/{size}-{rank_distrib()}.pt")


if __name__ == "__main__":
    main()

"""The two callbacks, with their defaults, win accuracy back on real data."""

from fastai.torch_core import set_seed
from helpers import quiet

from ecsga_fastai import GradientAlignmentCallback, PeerPickingCallback
from ecsga_fastai.bench.cases import census


def test_a_tabular_learner_gains_five_points_on_cut_adult(data_dir):
    case, peers = census(data_dir, 0, cut=True), PeerPickingCallback()
    quiet(case.learner()).fit(5, 1e-3, cbs=peers)

    def accuracy(*cbs):
        set_seed(0)
        learn = quiet(case.learner())
        learn.fit(case.n_epoch, 1e-3, cbs=list(cbs))
        return case.accuracy(learn)

    assert accuracy(GradientAlignmentCallback(peers.scores)) >= accuracy() + 0.05

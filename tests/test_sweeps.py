from dataclasses import asdict

import pytest

from ecsga_fastai.bench.results import Run
from ecsga_fastai.bench.sweeps import plot_sweeps, sweep_lines


def row(last, dataset="cmnist", **settings):
    return asdict(Run(dataset, "ecs+ga", rho=0.95, epochs=5, **settings)) | {"last": last, "note": ""}


def test_the_default_counts_only_the_seeds_that_were_swept():
    rows = [row(0.8), row(0.2, seed=1), row(0.6, seed=2), row(0.7, tau=0.5), row(0.3, tau=0.5, seed=2)]
    [(_, default, points)] = sweep_lines(rows, "tau")
    assert default == 0.8
    assert points["mean"].to_dict() == pytest.approx({0.5: 50, 0.8: 70})


def test_each_swept_data_set_has_its_own_row():
    plain = [row(0.8), row(0.2, "cifar2"), row(0.5, "digits")]
    assert plot_sweeps(plain) is None
    figure = plot_sweeps([*plain, row(0.7, tau=0.5), row(0.9, eta=0.2), row(0.1, "cifar2", tau=0.5)])
    assert [[ax.get_xlabel() for ax in part.axes] for part in figure.subfigs] == [["eta", "tau"], ["tau"]]

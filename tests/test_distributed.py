"""Two real gloo processes on loopback (trap 13)."""

import os
import socket

import pytest
import torch
from helpers import ROOT, run_python

pytestmark = pytest.mark.xdist_group("ddp")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, worker = tmp_path_factory.mktemp("ddp"), ROOT / "tests/ddp_worker.py"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}".split()
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    run_python(*launch, worker, folder, cwd=folder, timeout=400, env=os.environ | {"GLOO_SOCKET_IFNAME": loopback})
    run_python(worker, folder, cwd=folder)
    return [torch.load(folder / f"{name}.pt") for name in ("1-0", "2-0", "2-1")]


@pytest.mark.parametrize("make", ["peers", "align"])
def test_one_step_equals_the_single_process_step(runs, make):
    alone, first, second = (run[make, "step"] for run in runs)
    assert sorted(first["seen"][0] + second["seen"][0]) == sorted(alone["seen"][0])
    for name in ("weights", "twin", "scores")[: 3 if make == "peers" else 1]:
        assert torch.allclose(first[name], alone[name], atol=1e-6) and torch.equal(first[name], second[name])


def test_both_ranks_get_the_same_scores_from_an_odd_number_of_batches(runs):
    first, second = (run["peers", "odd"] for run in runs[1:])
    assert torch.equal(first["scores"], second["scores"]) and torch.equal(first["twin"], second["twin"])
    assert [len(row) for row in first["seen"]] == [8, 8, 8, 8, 7] * 2
    assert {i for run in (first, second) for row in run["seen"][:5] for i in row} == set(range(77))
    assert torch.equal(runs[1]["tabular"], runs[2]["tabular"])


def test_several_labels_get_the_scores_and_weights_of_one_process(runs):
    for alone, first, second in zip(*(run["labels"] for run in runs)):
        assert torch.allclose(first, alone, atol=1e-6) and torch.equal(first, second)


def test_each_global_batch_holds_its_quota(runs):
    first, second = (run["align", "odd"] for run in runs[1:])
    flags = first["flags"]
    for a, b in zip(first["seen"], second["seen"], strict=True):
        assert flags[a + b].sum() == len(a + b) * flags.sum() // 77 + 1
        assert flags[a].any() and flags[b].any()


def test_group_metrics_cover_the_whole_validation_set(runs):
    for run in runs[1:]:
        assert run["align", "odd"]["metric"] == pytest.approx(run["align", "odd"]["metric alone"])


def test_the_pass_for_the_views_is_shared(runs):
    assert all(300 < run["pretrained"][3] < 420 for run in runs[1:])


@pytest.mark.parametrize("kind", ["debias", "pretrained", "several"])
def test_debias_agrees_across_processes(runs, kind):
    first, second = (run[kind] for run in runs[1:])
    assert first[0] == second[0] == "shortcut"
    assert torch.equal(first[1], second[1]) and torch.equal(first[2], second[2])

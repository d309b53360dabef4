"""Results appear together or not at all, and other files stay as they are. Windows is mocked."""

import contextlib
import errno
import io
import itertools
import ntpath
import os
import random
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import write_images

from ecsga_fastai.batches import identity
from ecsga_fastai.cli import output
from ecsga_fastai.cli.main import main
from ecsga_fastai.core import shell
from ecsga_fastai.core.cache import cache_file, clear_cache
from ecsga_fastai.core.files import write_atomically
from ecsga_fastai.readers.columns import type_flag
from ecsga_fastai.readers.userdata import Columns, read_user_data

OPTIONAL = ["scores.csv", "scores.safetensors", "skipped.csv", "model.pkl", "weights.csv", "predictions.csv"]
AUDIT = ["audit", "t.csv", "--label", "y", "--predictions", "p_1", "--out", "out", "--overwrite"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork or a POSIX shell")


def visible(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if not path.name.startswith(".")}


def publish(folder, files):
    with output.results_in(folder, list(files), overwrite=True):
        output.write_files(folder, files)


def write_table(path="t.csv", seed=0):
    rng, y = np.random.default_rng(seed), np.arange(60) % 2
    pd.DataFrame({"y": y, "p_1": 0.3 * y + 0.7 * rng.random(60), "x": y + rng.normal(size=60)}).to_csv(
        path, index=False
    )


def disk_full():
    raise OSError(errno.ENOSPC, "No space left on device")


def interrupt():
    raise KeyboardInterrupt


@contextlib.contextmanager
def breaking(step, fault, names=("fsync", "replace", "mkdir", "rmdir", "unlink")):
    "Call `fault` before the change to the disk that has the number `step`. Yields the names of the calls so far."
    calls = []

    def watched(name, real):
        def call(*args, **options):
            calls.append(name)
            if len(calls) == step:
                fault()
            return real(*args, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in names:
            patch.setattr(os, name, watched(name, getattr(os, name)))
        yield calls


def two_runs(seed, folder):
    "Fill `folder` with a run's results and a user's files; return those two, and the next run's results."
    rng = random.Random(seed)
    mine, *names = rng.sample(OPTIONAL, len(OPTIONAL))
    old, new = ({name: rng.randbytes(40) for name in ["report.html", *rng.sample(names, 3)]} for _ in range(2))
    publish(folder, old)
    others = {name: rng.randbytes(40) for name in (mine, "notes.txt")}
    for name, data in others.items():
        (folder / name).write_bytes(data)
    return others, old, new


@pytest.mark.parametrize("fault", [disk_full, interrupt])
@pytest.mark.parametrize("seed", range(3))
def test_a_run_that_fails_at_any_write_leaves_the_old_results_or_the_new(seed, fault, tmp_path):
    for step in itertools.count(1):
        others, old, new = two_runs(seed, folder := tmp_path / str(step))
        ended_well = False
        with contextlib.suppress(OSError, KeyboardInterrupt), breaking(step, fault) as calls:
            publish(folder, new)
            ended_well = True
        assert visible(folder) in ([others | new] if ended_well else [others | old, others | new])
        publish(folder, new)
        assert visible(folder) == others | new and not (folder / ".ecsga.draft").exists()
        if len(calls) < step:
            break
    assert step > 20


@posix_only
@pytest.mark.parametrize("seed", range(2))
def test_a_run_that_is_killed_at_any_write_never_mixes_results_and_the_next_run_restores_them(seed, tmp_path):
    for step in itertools.count(1):
        others, old, new = two_runs(seed, folder := tmp_path / str(step))
        if not (child := os.fork()):
            try:
                with breaking(step, lambda: os._exit(9)):
                    publish(folder, new)
            finally:
                os._exit(0)
        status, left = os.waitpid(child, 0)[1], visible(folder)
        if "report.html" in left:
            assert left in (others | old, others | new)
        else:  # Killed between two renames
            assert any(others.items() <= left.items() <= (others | run).items() for run in (old, new))
        with contextlib.suppress(FileExistsError), output.results_in(folder, [], overwrite=False):
            pytest.fail("the earlier results were lost")
        assert visible(folder) == (left if "report.html" in left else others | old)
        if not status:
            break
    assert step > 20 and visible(folder) == others | new


def test_a_full_disk_at_any_write_of_an_audit_gives_status_2_and_keeps_the_old_results(capsys):
    write_table()
    with breaking(0, None, ["fsync"]) as calls:
        assert main(AUDIT) == 0
    before = visible("out")
    write_table(seed=1)
    for step in range(1, len(calls) + 1):
        with breaking(step, disk_full, ["fsync"]):
            assert main(AUDIT) == 2 and "No space left" in capsys.readouterr().err
        assert visible("out") == before


def test_a_model_that_cannot_be_written_gives_status_2(monkeypatch, capsys):
    def save(*args, **options):
        raise RuntimeError("unexpected pos 64 vs 0")

    write_table()
    monkeypatch.setattr(torch, "save", save)
    assert main(["train", "t.csv", "--label", "y", "--epochs", "1", "--out", "out"]) == 2
    assert "could not be written" in capsys.readouterr().err and not Path("out").exists()


def test_only_unchanged_results_are_replaced_and_never_the_input(capsys):
    write_table()
    publish(Path("out"), {"report.html": b"old", "model.pkl": b"old"})
    Path("out/predictions.csv").write_text("mine")
    assert main(AUDIT) == 0
    assert set(before := visible("out")) == {
        "report.html",
        "scores.csv",
        "scores.safetensors",
        "suggested.toml",
        "weights.csv",
        "predictions.csv",
    }
    assert main(["audit", "out/scores.csv", "--label", "label", "--out", "out", "--overwrite"]) == 2
    assert "is the input" in capsys.readouterr().err and visible("out") == before
    Path("out/scores.csv").write_bytes(edited := before["scores.csv"] + b"checked by me\n")
    assert main(AUDIT) == 2 and visible("out") == before | {"scores.csv": edited}
    assert "Found" not in capsys.readouterr().err  # Before any work


def test_results_of_a_release_that_kept_no_record_are_known_by_their_content():
    write_table()
    assert main(AUDIT) == 0
    Path("out/.ecsga.sha256").unlink()
    Path("out/model.pkl").write_text("mine")
    assert main(AUDIT) == 0 and visible("out")["model.pkl"] == b"mine"


def test_predict_replaces_only_predictions(capsys):
    write_table("notes.csv")
    assert main(["predict", "model.pkl", "t.csv", "--out", "notes.csv", "--overwrite"]) == 2
    assert "no file of predictions" in capsys.readouterr().err


def test_a_second_run_is_kept_out_and_so_is_a_file_that_came_meanwhile(capsys):
    write_table()
    with pytest.raises(FileExistsError, match="not written by"), output.results_in(Path("out"), ["report.html"], True):
        output.write_files(Path("out"), {"report.html": b"first"})
        assert main(AUDIT) == 2 and "Another run" in capsys.readouterr().err
        Path("out/report.html").write_text("mine")
    assert visible("out") == {"report.html": b"mine"}


def test_a_results_folder_among_the_pictures_does_not_change_how_they_are_read(tmp_path):
    write_images(tmp_path / "pics/archive", 12)
    with output.results_in(tmp_path / "pics/results", [], False):
        assert read_user_data(tmp_path / "pics", Columns()).labels.str.startswith("class").all()


def test_clearing_the_cache_spares_other_files():
    cache_file().write_text("ours")
    (mine := cache_file().with_name("features-of-my-study.sqlite")).write_text("mine")
    assert clear_cache() == 4 and mine.exists()


@posix_only
def test_a_pipe_is_not_replaced():
    os.mkfifo("pipe")
    with pytest.raises(ValueError, match="pipe"):
        write_atomically("pipe", b"")


@pytest.mark.parametrize(("denied", "cause"), [(".part", "can be written"), ("scores.csv", "close it")])
def test_a_denied_folder_or_an_open_sheet_is_refused_at_the_first_try(denied, cause, monkeypatch, capsys):
    def open_as_on_windows(path, mode="r", *args, **options):
        if path.name.endswith(denied) and mode not in ("r", "rb"):
            tries.append(path)
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, mode, *args, **options)

    publish(Path("out"), old := {"report.html": b"old", "scores.csv": b"old"})
    real, tries = Path.open, []
    monkeypatch.setattr(Path, "open", open_as_on_windows)
    assert main(AUDIT) == 2 and cause in capsys.readouterr().err and len(tries) == 1 and visible("out") == old


def test_pictures_on_two_drives_keep_their_drives(monkeypatch):
    monkeypatch.setattr(identity, "os", SimpleNamespace(path=ntpath, sep="\\"))
    assert identity.path_keys([r"C:\x\a.png", r"D:\x\a.png"]) == ["C:/x/a.png", "D:/x/a.png"]
    assert identity.path_keys([r"C:\x\a.png", r"c:\x\y\b.png"]) == ["a.png", "y/b.png"]


@posix_only
def test_offered_words_reach_a_posix_shell_unchanged():
    words = ["cost $HOME", "a;b", "it's", 'say "x"', "`pwd`", "*", "a\\", ""]
    done = subprocess.run(["sh", "-c", "printf '%s\\n' " + shell.command_line(words)], capture_output=True, text=True)
    assert done.stdout.splitlines() == words
    assert shlex.split(type_flag("-$x", "date")) == ["--type=-$x=date"]


@pytest.mark.parametrize(
    ("environ", "expected"),
    [
        ({}, r"""C:\a.csv "a;b" "a&b" 'it''s $5' '%x%' "a b\\" """),
        ({"PROMPT": "$P$G"}, r"""C:\a.csv "a;b" "a&b" "it's $5" ""^%"x"^%"" "a b\\" """),
    ],
    ids=["PowerShell", "cmd"],
)
def test_offered_words_are_quoted_for_the_shells_of_windows(environ, expected, monkeypatch):
    monkeypatch.setattr(shell, "os", SimpleNamespace(name="nt", environ=environ))
    assert shell.command_line([r"C:\a.csv", "a;b", "a&b", "it's $5", "%x%", "a b\\"]) == expected.strip()


def test_a_code_page_stops_no_message(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["audit", "Ж.csv", "--out", "out"]) == 2 and rb"\u0416.csv" in log.buffer.getvalue()

"""Each layout of the report in a real browser, against the terminal and the JSON."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import framed, learner, patients, pretrained, reviews, ward_table
from PIL import Image

from ecsga_fastai import audit
from ecsga_fastai.cli.main import main
from ecsga_fastai.cli.summary import as_text


def table(frame, *flags):
    frame.to_csv("data.csv", index=False)
    return ["data.csv", *(flags if "--label" in flags else ("--label", "y", *flags))]


def pictures():
    "Red or blue grounds that nearly always go with a faint square, and one file that is no picture."
    rng = np.random.default_rng(0)
    for i in range(400):
        pixels = rng.integers(0, 60, (32, 32, 3))
        pixels[..., 2 * ((i % 2) ^ (i % 25 < 2))] += rng.integers(100, 190)
        pixels[12:20, 12:20, 1] += 30 * (i % 2)
        Path(f"photos/class {i % 2}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels.astype("uint8")).save(f"photos/class {i % 2}/{i}.png")
    Path("photos/class 0/broken.png").write_text("no picture")
    return ["photos", "--size", "32", "--against", "property:redness"]


def texts():
    frame = reviews()
    shop = (frame["y"] == "good") ^ (np.arange(len(frame)) % 7 == 0)
    return table(
        frame.assign(text=frame["text"] + shop.map({True: " book", False: " cable"}), shop=shop), "--text=text"
    )


def several_labels():
    frame = patients(1500)
    labels = {"ill": (frame["y"] == "ill").astype(int), "hot": (frame["fever"] > 0.5).astype(int)}
    return table(
        frame.drop(columns=["y", "clinic"]).assign(**labels), "--label", "ill", "--label", "hot", "--forbid=ward"
    )


def predictions():
    frame = patients(1500)
    frame["p_ill"] = 1 / (1 + np.exp(3.1 - 5.2 * (frame.pop("ward") == "B") - frame["fever"]))
    return table(frame, "--predictions=p_ill", "--feature=fever", "--feature=pulse")


def leak():
    frame = ward_table()
    return table(frame.assign(**{"the drug that was given after the diagnosis": frame["y"] + " pills"}))


LAYOUTS = {
    "pictures": (pictures, "shortcut"),
    "leak": (leak, "shortcut"),
    "texts": (texts, "shortcut"),
    "several labels": (several_labels, "shortcut"),
    "predictions": (predictions, "shortcut"),
    "sound": (lambda: table(ward_table()), "none"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_page_terminal_and_json_agree_and_the_command_runs(name, opened, capsys):
    make, verdict = LAYOUTS[name]
    assert main(["audit", *make(), "--out", "out", "--epochs", "4", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    page, terminal = (" ".join(text.split()) for text in (opened("out/report.html"), as_text(found)))
    assert found["verdict"] == verdict and f"verdict: {verdict}" in page and f"Verdict: {verdict}" in terminal
    assert page.index("What does the model go by?") < page.index("What should I do next?") < page.rindex(found["next"])
    for each in found["shortcuts"][:1]:
        shown = [each["alone"], each["without"]] if each["kind"] == "gives away" else [each["with"], each["against"]]
        assert each["figures"] in page and each["figures"] in terminal
        assert all(f"{figure['accuracy']:.0%}" in each["figures"] for figure in shown)
    assert ("Skipped class 0/broken.png" in page) == (name == "pictures")
    if name == "predictions":
        assert "weight 1" in pd.read_csv("out/weights.csv")
    else:
        assert main([*shlex.split(found["next"])[1:], "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["debiased"] == (verdict == "shortcut")


def test_a_result_and_a_finding_show_their_pictures_in_a_notebook():
    result = audit(learner(*framed()[:2], model=pretrained()), 2)
    for html in (result._repr_html_().split("<b>2. ")[0], result.shortcuts[0]._repr_html_()):
        assert html.count("<img") == 8 and "items that break the pattern" in html

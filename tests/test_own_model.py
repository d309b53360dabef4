"""A user's model is reported as it answers, whatever wraps it and however the items come."""

import numpy as np
import pandas as pd
import pytest
import torch
from fastai.callback.core import Callback
from fastai.learner import load_learner
from fastai.tabular.all import Categorify, FillMissing, Normalize, TabularDataLoaders, tabular_learner
from helpers import framed, image_dls, learner, quiet, shortcut_data, tunable, weights_of, write_images
from torch import nn
from torch.nn.utils.parametrizations import weight_norm
from torch.utils.data import DataLoader

from ecsga_fastai import audit, repair, tensor_dls

X, Y, FLAGS = shortcut_data(1600, rho=0.93)


def reported(learn, **options):
    return audit(learn, **options).accuracy.at["all items", "plain"]


def answered(learn, dl=None):
    probs, labels = learn.get_preds(dl=dl)
    return pytest.approx((probs.argmax(1).numpy() == labels.numpy().ravel()).mean(), abs=1e-6)


def fitted(model, *cbs, x=X):
    learn = learner(x, Y, *cbs, model=model)
    learn.dls = tensor_dls((x[:800], Y[:800]), (x[800:], Y[800:]), bs=100)
    learn.fit(2, 1e-2)
    return learn


class HeadFirst(nn.Module):
    def __init__(self, wrap=lambda layer: layer):
        super().__init__()
        self.head, self.body = wrap(nn.Linear(8, 2)), nn.Linear(4, 8)

    def forward(self, x):
        return self.head(self.body(x))


class Centre(Callback):
    def before_batch(self):
        self.learn.xb = (self.xb[0] - 50,)


@pytest.mark.parametrize("wrap", [torch.jit.script, lambda model: torch.compile(model, backend="eager")], ids=range(2))
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_scripted_or_compiled_model(wrap):
    learn = fitted(wrap(nn.Sequential(nn.Linear(4, 8), nn.Linear(8, 2))))
    assert reported(learn) == answered(learn)


def test_an_export_keeps_the_callback_that_prepares_its_batches():
    (learn := fitted(HeadFirst(), Centre(), x=X + 50)).export("model.pkl")
    assert reported(load_learner("model.pkl"), items=(X[800:] + 50, Y[800:])) == answered(learn)


def test_the_head_is_the_layer_that_is_called_last_and_an_undone_repair_says_so():
    result = repair(learn := fitted(HeadFirst()), against={"cue": (Y ^ FLAGS)[800:].numpy()})
    assert result.debiased and (learn.model(X).argmax(1) == Y)[FLAGS].float().mean() > 0.8
    result.undo()
    assert "undone" in result.action


def test_a_head_whose_weights_cannot_be_set_is_not_said_to_be_repaired():
    before = weights_of((learn := fitted(HeadFirst(weight_norm))).model)
    with pytest.raises(ValueError, match="plain weights"):
        repair(learn, against={"cue": (Y ^ FLAGS)[800:].numpy()})
    assert torch.equal(weights_of(learn.model), before)


def test_a_frozen_learner_that_was_never_fitted_is_refused():
    with pytest.raises(ValueError, match="not been trained"):
        audit(tunable(*framed(200)[:2]))


def test_pictures_as_strings_as_served_batches_and_in_a_loader_without_labels(tmp_path):
    from fastai.learner import Learner

    dls = image_dls(write_images(tmp_path / "pictures", 120))
    learn = quiet(Learner(dls, nn.Sequential(nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(12, dls.c))))
    learn.fit(8, 5e-2)
    served = tuple(map(torch.cat, zip(*dls.valid)))
    assert reported(learn, items=list(map(str, dls.valid_ds.items))) == reported(learn, items=served) == answered(learn)
    assert audit(learn, new=DataLoader(list(served[0].as_subclass(torch.Tensor)), 8)).new is not None


def test_a_table_with_its_own_categories_blank_labels_or_a_new_gap():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"ward": rng.choice(list("ABC"), 400), "age": rng.normal(size=400)})
    rows["y"] = np.where(rows["ward"] == "B", "yes", "no")
    columns = {"cat_names": ["ward"], "cont_names": ["age"], "y_names": "y"}
    learn = quiet(
        tabular_learner(
            TabularDataLoaders.from_df(rows[:300], procs=[Categorify, FillMissing, Normalize], **columns), [8]
        )
    )
    learn.fit(6, 2e-2)
    later = rows[300:].query("ward != 'A'")
    assert reported(learn, items=later.astype({"ward": "category"})) == answered(learn, learn.dls.test_dl(later))
    assert audit(learn, new=later.assign(y=np.nan)).new is not None
    with pytest.raises(ValueError, match="gaps in the column 'age'"):
        audit(learn, new=later.assign(age=later["age"].shift()))


def test_training_items_are_not_passed_off_as_held_out():
    learn = fitted(HeadFirst())
    assert "training items, so" not in audit(learn).summary
    with pytest.warns(UserWarning, match="100 of the 400 items .* also training items"):
        assert "flatter" in audit(learn, items=(X[700:1100], Y[700:1100])).summary


def test_rows_that_are_equal_by_chance_are_not_taken_for_training_items():
    assert "flatter" not in audit(fitted(HeadFirst(), x=(X * 2).round())).summary


def test_the_number_of_values_that_an_error_asks_for_is_accepted():
    learn = learner(X, Y, model=HeadFirst())
    learn.fit(1, 1e-2)
    with pytest.raises(ValueError, match="1,640 values for 40 items"):
        audit(learn, metadata={"site": np.arange(1640) % 2})
    assert audit(learn, metadata={"site": np.arange(40) % 2}, allow={"site"}).verdict
    assert audit(learn, metadata={"site": np.arange(40) % 2}, allow=pd.Index(["site"])).verdict

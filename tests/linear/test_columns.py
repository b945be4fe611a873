"""Models remember a data frame's columns."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import make_problem

import torch_isample as ti

NAMES = ["age", "height", "weight"]
FRAMES = [pd.DataFrame, pl.DataFrame]


def fitted(frame, kind=ti.SDCA, **settings):
    X, y = make_problem(d=3)
    table = frame(dict(zip(NAMES, X.T, strict=True)))
    return kind("logistic", seed=0, **settings).fit(table, y), table, X, y


@pytest.mark.parametrize("kind", [ti.SDCA, ti.LinearSGD])
@pytest.mark.parametrize("frame", FRAMES)
def test_other_columns_or_another_order_are_refused(frame, kind):
    model, table, X, _ = fitted(frame, kind)
    assert model.feature_names == NAMES
    np.testing.assert_array_equal(model.predict(table), model.predict(X))
    renamed = frame(dict(zip(["age", "height", "mass"], X.T, strict=True)))
    for use in (model, model.predict, model.predict_proba, model.predict_log_proba):
        with pytest.raises(ValueError, match="has them in another order"):
            use(table[NAMES[::-1]])
        with pytest.raises(ValueError, match="lacks 'weight' and adds 'mass'"):
            use(renamed)


def test_names_are_saved_guard_a_warm_start_and_go_with_a_new_fit():
    model, table, X, y = fitted(pd.DataFrame)
    loaded = ti.SDCA(warm_start=True)
    loaded.load_state_dict(model.state_dict())
    with pytest.raises(ValueError, match="another order"):
        loaded.fit(table[NAMES[::-1]], y)
    assert model.path(table, y, l2=[1])[0].feature_names == NAMES
    assert model.fit(pd.DataFrame(X), y).feature_names is None

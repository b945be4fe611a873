import functools
import json
import os
from pathlib import Path

import pytest
import torch
from sklearn.datasets import load_svmlight_file

from torch_isample._solvers.newton import tuning as newton

# The tensors here are tiny, and idle OpenMP threads spin against the processes that tests start.
torch.set_num_threads(1)


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no GPU")
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data_folder():
    if "ISAMPLE_DATA" not in os.environ:
        pytest.skip("set ISAMPLE_DATA to the folder of LIBSVM sets")
    return Path(os.environ["ISAMPLE_DATA"])


@pytest.fixture(scope="session")
def real_set(data_folder):
    """Loads a set by name as (CSR matrix, labels). Tests share the result: do not change it."""
    return functools.cache(lambda name: load_svmlight_file(str(data_folder / f"{name}.bz2")))


@pytest.fixture(scope="session")
def optima(data_folder):
    """Optimal objectives found by other solvers, good to about eight digits."""
    return json.loads((data_folder / "optima.json").read_text())


@pytest.fixture(scope="session")
def optimum(optima):
    def find(data, loss, l2=1e-4, l1=0, bias=False):
        wanted = {"data": data, "loss": loss, "l2": l2, "l1": l1, "bias": bias}
        return next(row["optimum"] for row in optima if wanted.items() <= row.items())

    return find


@pytest.fixture
def without_newton(monkeypatch):
    monkeypatch.setattr(newton, "ROOMY_FEATURES", 0)
    monkeypatch.setattr(newton, "ROOMY_ROWS_PER_FEATURE", 2**31)
    monkeypatch.setattr(newton, "MOST_SOFTMAX_UNKNOWNS", 0)

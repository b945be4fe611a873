import functools
import os
from pathlib import Path

import pytest
from sklearn.datasets import load_svmlight_file


@pytest.fixture(scope="session")
def data_folder():
    if "ISAMPLE_DATA" not in os.environ:
        pytest.skip("set ISAMPLE_DATA to the folder of LIBSVM sets")
    return Path(os.environ["ISAMPLE_DATA"])


@pytest.fixture(scope="session")
def real_set(data_folder):
    """Loads a set by name as (CSR matrix, labels). Tests share the result: do not change it."""
    return functools.cache(lambda name: load_svmlight_file(str(data_folder / f"{name}.bz2")))

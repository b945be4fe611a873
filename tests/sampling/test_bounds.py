import tracemalloc

import numpy as np
import pytest
import reference
import torch
from reference import LOSSES, make_problem
from torch.utils.data import Dataset, TensorDataset

from torch_isample import ImportanceSampler
from torch_isample.sampling.bounds import scores_from_data

pytestmark = pytest.mark.filterwarnings("ignore:.*never be drawn")

X, Y = make_problem("squared")
NORMS = np.linalg.norm(X, axis=1)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"loss": "hinge", "bound": "lipschitz"}, NORMS),
        ({"loss": "logistic", "bound": "smooth"}, NORMS**2),
        ({"l2": 0.04, "bound": "norm"}, NORMS + 0.2),
        ({"loss": "hinge", "l2": 0.04, "bound": "gradient"}, NORMS + 0.2),
        ({"l2": 0.04, "bound": "gradient"}, 2 * (1 + NORMS / 0.2) * NORMS + 0.2),
        ({"l1": 0.04, "bound": "gradient"}, (1 + NORMS / 0.04) * NORMS),
    ],
)
def test_the_papers_distributions(settings, expected):
    for data in (X, X.reshape(-1, 3, 4), TensorDataset(torch.from_numpy(X), torch.from_numpy(Y))):
        sampler = ImportanceSampler.from_data(data, **settings)
        np.testing.assert_allclose(sampler.probabilities, expected / expected.sum())


@pytest.mark.parametrize("loss", LOSSES)
def test_the_gradient_bound_holds_on_the_papers_ball(loss):
    X, y = make_problem(loss)
    dataset = TensorDataset(torch.from_numpy(X), torch.from_numpy(y))
    bounds = scores_from_data(dataset, loss=loss, l2=0.1, l1=0, bound="gradient")
    radius = np.sqrt(
        min(reference.value(loss, 0, y).mean(), 1 if loss in reference.LIPSCHITZ else np.inf) / 0.1
    )
    for direction in np.r_[X[:20], -X[:20]]:
        w = radius * direction / np.linalg.norm(direction)
        gradients = reference.derivative(loss, X @ w, y)[:, None] * X + 0.1 * w
        assert (np.linalg.norm(gradients, axis=1) <= bounds * (1 + 1e-12)).all()


class Ramp(Dataset):
    """80 MB in all, through one reused buffer."""

    buffer = np.zeros((100, 100))

    def __init__(self, spoilt=None):
        self.spoilt = spoilt

    def __len__(self):
        return 1000

    def __getitem__(self, index):
        self.buffer[:] = np.nan if index == self.spoilt else index
        return self.buffer, "a label"


def test_a_dataset_is_streamed():
    tracemalloc.start()
    sampler = ImportanceSampler.from_data(Ramp(), loss="hinge", bound="lipschitz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6
    np.testing.assert_allclose(sampler.probabilities, np.arange(1000) / 499_500)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (Ramp(spoilt=777), {}, "row 777 holds NaN"),
        (TensorDataset(torch.zeros(0, 2)), {}, "empty"),
        (X, {"bound": "tight"}, "choose from 'norm'"),
        (X, {"bound": "lipschitz"}, "no Lipschitz constant"),
        (X, {"loss": "hinge", "bound": "smooth"}, "not smooth"),
        (X, {"bound": "gradient"}, "needs l2 or l1"),
        (X, {"loss": "squared", "l2": 1, "bound": "gradient"}, "needs the targets"),
    ],
)
def test_refusals(data, settings, message):
    with pytest.raises(ValueError, match=message):
        ImportanceSampler.from_data(data, **settings)

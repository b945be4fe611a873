"""ProxSGD as an optimizer: what it converges to, its settings and its saved state."""

import copy

import numpy as np
import pytest
import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, Lasso
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

import torch_isample as ti


def network(device="cpu"):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 2)).to(device)


def train(model, optimizer, steps, scheduler=None):
    device = next(model.parameters()).device
    for step in steps:
        x = torch.randn(8, 4, generator=torch.Generator().manual_seed(step)).to(device)
        optimizer.zero_grad()
        mse_loss(model(x), x[:, :2]).backward()
        optimizer.step()
        if scheduler is not None:
            scheduler.step()
    return nn.utils.parameters_to_vector(model.parameters()).detach()


@pytest.fixture(scope="module")
def diabetes():
    X, y = load_diabetes(return_X_y=True)
    return X / X.std(axis=0), y / y.std()


@pytest.mark.parametrize("foreach", [None, False, True])
@pytest.mark.parametrize("options", [{}, {"momentum": 0.9}, {"momentum": 0.8, "nesterov": True}])
def test_without_a_penalty_it_is_torch_sgd(options, foreach, device):
    ours, theirs = network(device), network(device)
    assert torch.equal(
        train(ours, ti.ProxSGD(ours.parameters(), 0.1, foreach=foreach, **options), range(20)),
        train(theirs, torch.optim.SGD(theirs.parameters(), 0.1, **options), range(20)),
    )


@pytest.mark.parametrize("options", [{}, {"momentum": 0.9}, {"momentum": 0.7, "nesterov": True}])
@pytest.mark.parametrize("l2", [0.0, 0.3])
def test_it_reaches_the_lasso_and_the_elastic_net(diabetes, options, l2):
    X, y = diabetes
    l1 = 0.1
    truth = ElasticNet((l1 + l2) / 2, l1_ratio=l1 / (l1 + l2), tol=1e-14).fit(X, y)
    model = nn.Linear(10, 1).double()
    groups = [{"params": model.weight, "l1": l1, "l2": l2}, {"params": model.bias}]
    optimizer = ti.ProxSGD(groups, lr=0.1, **options)
    for _ in range(700):
        optimizer.zero_grad()
        mse_loss(model(torch.from_numpy(X))[:, 0], torch.from_numpy(y)).backward()
        optimizer.step()
    weight = model.weight.detach().numpy()[0]
    np.testing.assert_allclose(weight, truth.coef_, atol=1e-9)
    assert model.bias.item() == pytest.approx(truth.intercept_)
    assert np.array_equal(weight == 0, truth.coef_ == 0)
    assert (weight == 0).sum() >= 3


def test_importance_sampled_batches_reach_the_lasso(diabetes):
    X, y = diabetes
    y = y - y.mean()
    truth = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(X, y).coef_
    # Scores that depend on the target would pull an unweighted fit far away.
    sampler = ti.ImportanceSampler(np.abs(y) + 0.2, seed=0)
    dataset = ti.WithDraws(TensorDataset(torch.from_numpy(X), torch.from_numpy(y)), sampler)
    batches = torch.utils.data.BatchSampler(sampler, 221, drop_last=False)
    loader = DataLoader(dataset, sampler=batches, batch_size=None)
    torch.manual_seed(0)
    model = nn.Linear(10, 1, bias=False).double()
    optimizer = ti.ProxSGD(model.parameters(), lr=0.0, l1=0.2, momentum=0.9)
    scheduler = ti.InverseTimeLR(optimizer, mu=3.0, alpha=30.0)
    for _ in range(500):
        for x, target in optimizer.rescaling(loader, model):
            optimizer.zero_grad()
            mse_loss(model(x)[:, 0], target).backward()
            optimizer.step()
            scheduler.step()
    weight = model.weight.detach().numpy()[0]
    np.testing.assert_allclose(weight, truth, atol=0.005)
    assert np.array_equal(weight == 0, truth == 0)


@pytest.mark.parametrize("lr", [0.0, 0.5, torch.tensor(0.5)])
def test_the_prox_reads_lr_from_the_group_at_each_step(lr):
    weight = nn.Parameter(torch.tensor([2.0, -0.25]))
    optimizer = ti.ProxSGD([weight], lr=7.0, l1=1.0)
    optimizer.param_groups[0]["lr"] = lr
    weight.grad = torch.ones(2)
    optimizer.step()
    assert weight.tolist() == ([1.0, -0.25] if lr else [2.0, -0.25])


SCHEDULERS = {
    "one cycle": lambda opt: torch.optim.lr_scheduler.OneCycleLR(opt, 0.2, total_steps=21),
    "cyclic": lambda opt: torch.optim.lr_scheduler.CyclicLR(opt, 0.01, 0.2, step_size_up=4),
    "cosine": lambda opt: torch.optim.lr_scheduler.CosineAnnealingLR(opt, 15),
    "warm-up from 0": lambda opt: torch.optim.lr_scheduler.LambdaLR(opt, lambda step: step / 20),
}


@pytest.mark.parametrize("schedule", SCHEDULERS.values(), ids=SCHEDULERS)
def test_torch_schedulers_drive_it_as_they_drive_sgd(schedule):
    results = []
    for kind in [ti.ProxSGD, torch.optim.SGD]:
        model = network()
        optimizer = kind(model.parameters(), lr=0.1, momentum=0.9)
        results.append(train(model, optimizer, range(20), schedule(optimizer)))
    assert torch.equal(*results)


def test_the_closure_runs_with_gradients_on():
    weight = nn.Parameter(torch.tensor([3.0]))

    def closure():
        loss = weight.square().sum()
        loss.backward()
        return loss

    with torch.no_grad():
        assert ti.ProxSGD([weight], lr=0.25).step(closure).item() == 9.0
    assert weight.item() == 1.5


@pytest.mark.parametrize("foreach", [None, False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"l1": 0.05, "l2": 0.1},
        {"l1": 0.05, "momentum": 0.9},
        {"group_lasso": 0.1, "momentum": 0.5, "nesterov": True},
        {"mirror": "pnorm", "p": 1.5, "l1": 0.05},
        {"mirror": "entropic"},
    ],
)
def test_uncoalesced_sparse_gradients_act_as_dense_ones(options, foreach, device):
    tables = []
    for sparse in [True, False]:
        start = torch.linspace(0.1, 1, 18, device=device).reshape(6, 3)
        table = nn.Embedding.from_pretrained(start.clone(), freeze=False, sparse=sparse)
        optimizer = ti.ProxSGD(table.parameters(), lr=0.1, foreach=foreach, **options)
        for rows in [[0, 2, 0, 0], [2, 3], [1, 1]]:
            optimizer.zero_grad()
            table(torch.tensor(rows, device=device)).square().sum().backward()
            assert not sparse or not table.weight.grad.is_coalesced()
            optimizer.step()
        tables.append(table.weight)
        assert not torch.equal(table.weight[5], start[5]), "the prox acts on untouched rows too"
    torch.testing.assert_close(*tables)


def test_tensors_larger_than_the_cache_all_get_their_step():
    params = [nn.Parameter(torch.ones(size)) for size in [3, 300_000, 300_000, 5, 7]]
    for param in params:
        param.grad = torch.ones_like(param)
    ti.ProxSGD(params, lr=0.25, l1=1.0).step()
    assert torch.cat(params).unique().tolist() == [0.5]


def test_parameters_without_a_gradient_are_left_alone():
    used, unused = nn.Parameter(torch.ones(2)), nn.Parameter(torch.ones(2))
    used.grad = torch.zeros(2)
    ti.ProxSGD([used, unused], lr=0.5, l1=1.0).step()
    assert (used.tolist(), unused.tolist()) == ([0.5, 0.5], [1.0, 1.0])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"lr": -1.0}, ValueError, "lr must be"),
        ({"l1": float("nan")}, ValueError, "l1 must be"),
        ({"l2": "big"}, TypeError, "l2 must be a number"),
        ({"momentum": 1.0}, ValueError, "below 1"),
        ({"radius": 0.0}, ValueError, "above 0"),
        ({"lower": 1.0, "upper": 0.0}, ValueError, "exceeds"),
        ({"lower": float("nan")}, ValueError, "finite"),
        ({"group_lasso": 1.0, "group_dim": 1}, ValueError, "does not fit"),
        ({"weight_decay": 0.1}, ValueError, "its ridge penalty is l2"),
        ({"mirror": "kl"}, ValueError, "'euclidean', 'entropic', 'pnorm'"),
        ({"mirror": "pnorm"}, ValueError, "needs p"),
        ({"mirror": "pnorm", "p": 1.0}, ValueError, "needs p"),
        ({"p": 1.5}, ValueError, "belongs to"),
        ({"mirror": "pnorm", "p": 1.5, "l2": 1.0}, ValueError, "no exact step with l2"),
        ({"mirror": "pnorm", "p": 1.5, "upper": 1.0}, ValueError, "exact step only"),
        ({"mirror": "entropic", "radius": 1.0}, ValueError, "no exact step with radius"),
        ({"mirror": "entropic", "upper": 0.5}, ValueError, "no exact step with upper"),
        ({"mirror": "entropic", "l1": 1.0}, ValueError, "constant on the simplex"),
        ({"group_lasso": 1.0, "upper": 1.0}, ValueError, "exact step only"),
        ({"radius": 1.0, "lower": -1.0}, ValueError, "exact step only"),
    ],
)
def test_bad_groups_are_refused_and_leave_no_trace(options, error, words):
    optimizer = ti.ProxSGD([nn.Parameter(torch.ones(2))], lr=0.1)
    with pytest.raises(error, match=words):
        optimizer.add_param_group({"params": [nn.Parameter(torch.ones(2))], **options})
    assert len(optimizer.param_groups) == 1


def test_a_step_that_fails_moves_nothing():
    good, bad = nn.Parameter(torch.ones(2)), nn.Parameter(torch.tensor([1.5, -0.5]))
    good.grad, bad.grad = torch.ones(2), torch.ones(2)
    optimizer = ti.ProxSGD([{"params": good}, {"params": bad, "mirror": "entropic"}], lr=0.1)
    with pytest.raises(ValueError, match="on the simplex"):
        optimizer.step()
    assert good.tolist() == [1.0, 1.0]


@pytest.mark.parametrize("carry", ["file", "checkpoint package", "deepcopy"])
def test_a_resumed_run_equals_the_unbroken_one(carry, through_a_file):
    options = {"lr": 0.1, "momentum": 0.9, "l1": np.float64(0.01), "lower": 0.0, "radius": 2.0}
    whole, model = network(), network()
    expected = train(whole, ti.ProxSGD(whole.parameters(), **options), range(10))
    first = ti.ProxSGD(model.parameters(), **options)
    train(model, first, range(4))
    second = ti.ProxSGD(model.parameters(), lr=0.0)
    if carry == "file":
        second.load_state_dict(through_a_file(first.state_dict()))
    elif carry == "deepcopy":
        model, second = copy.deepcopy((model, first))
    else:
        from torch.distributed.checkpoint import state_dict as dcp

        model.zero_grad()
        dcp.set_optimizer_state_dict(model, second, dcp.get_optimizer_state_dict(model, first))
    assert torch.equal(train(model, second, range(4, 10)), expected)


def format_1():
    group = {
        "lr": 0.25,
        "momentum": 0.5,
        "nesterov": False,
        "l1": 1.0,
        "l2": 2.0,
        "group_lasso": 0.0,
        "group_dim": 0,
        "lower": None,
        "upper": None,
        "radius": None,
        "mirror": "euclidean",
        "p": None,
        "foreach": None,
        "format_version": 1,
        "params": [0],
    }
    state = {0: {"momentum_buffer": torch.tensor([2.0, -2.0])}}
    return {"format_version": 1, "state": state, "param_groups": [group]}


def test_format_1_still_loads():
    weight = nn.Parameter(torch.tensor([3.0, 0.25]))
    optimizer = ti.ProxSGD([weight], lr=9.0)
    optimizer.load_state_dict(format_1())
    weight.grad = torch.ones(2)
    optimizer.step()
    # The direction is (2, 0); the threshold is 0.25 / (1 − 0.5), and l2 halves the rest.
    assert weight.tolist() == [1.0, 0.0]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda state: state.update(format_version=2), "upgrade torch_isample"),
        (lambda state: state.update(param_groups=[]), "not a saved state"),
        (lambda state: state["param_groups"][0].pop("l1"), "has no 'l1'"),
        (lambda state: state["param_groups"][0].update(mirror="x"), "unknown mirror"),
        (lambda state: state["param_groups"][0].update(params=[0, 1]), "size"),
        (lambda state: state["state"][0].update(momentum_buffer=torch.ones(3)), "another model"),
    ],
)
def test_a_refused_state_changes_nothing(spoil, words):
    optimizer = ti.ProxSGD([nn.Parameter(torch.ones(2))], lr=9.0)
    before, state = optimizer.state_dict(), format_1()
    spoil(state)
    with pytest.raises(ValueError, match=words):
        optimizer.load_state_dict(state)
    assert optimizer.state_dict() == before


def test_the_state_of_another_optimizer_is_refused():
    params = [nn.Parameter(torch.ones(2))]
    with pytest.raises(ValueError, match="not a saved state of ProxSGD"):
        ti.ProxSGD(params, lr=0.1).load_state_dict(torch.optim.SGD(params).state_dict())

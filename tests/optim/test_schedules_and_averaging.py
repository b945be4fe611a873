"""The paper's step sizes and the averages of the iterates, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.special import poch
from torch import nn

import torch_isample as ti


def optimizer(**options):
    return ti.ProxSGD([nn.Parameter(torch.zeros(1))], **{"lr": 9.0, **options})


def rates(scheduler, count):
    found = []
    for _ in range(count):
        found.append(float(scheduler.optimizer.param_groups[0]["lr"]))
        scheduler.optimizer.step()
        scheduler.step()
    return found


def test_the_three_step_sizes():
    t = np.arange(1, 6)
    np.testing.assert_allclose(rates(ti.InverseTimeLR(optimizer(l2=0.1)), 5), 1 / (0.1 * t))
    damped = ti.InverseTimeLR(optimizer(lr=torch.tensor(1.0)), mu=2.0, alpha=3.0)
    np.testing.assert_allclose(rates(damped, 5), 1 / (3 + 2 * t), rtol=1e-6)
    constant = ti.FixedHorizonLR(optimizer(), 400, distance=3.0, gradient_bound=5.0)
    assert rates(constant, 5) == [3 / (5 * 20)] * 5


def test_inverse_time_steps_compute_a_running_mean():
    weight, targets = nn.Parameter(torch.tensor(50.0)), torch.arange(10.0) ** 2
    scheduler = ti.InverseTimeLR(ti.ProxSGD([weight], lr=0.0), mu=1.0)
    for target in targets:
        weight.grad = weight.detach() - target
        scheduler.optimizer.step()
        scheduler.step()
    assert weight.item() == pytest.approx(targets.mean().item())


def test_a_schedule_resumes(through_a_file):
    first, second = ti.InverseTimeLR(optimizer(l2=0.5)), ti.InverseTimeLR(optimizer(), mu=7.0)
    rates(first, 3)
    second.load_state_dict(through_a_file(first.state_dict()))
    assert rates(second, 3) == rates(first, 3)


def test_format_1_of_the_schedules_still_loads():
    shared = {"format_version": 1, "base_lrs": [1.0], "last_epoch": 2}
    inverse = ti.InverseTimeLR(optimizer(), mu=9.0)
    inverse.load_state_dict({**shared, "mu": 1.0, "alpha": 1.0})
    assert rates(inverse, 2) == [1 / 4, 1 / 5]
    fixed = ti.FixedHorizonLR(optimizer(), 1, distance=1.0, gradient_bound=1.0)
    fixed.load_state_dict({**shared, "rate": 0.125})
    assert rates(fixed, 2) == [0.125, 0.125]


def test_bad_schedules_and_states():
    with pytest.raises(ValueError, match="pass mu"):
        ti.InverseTimeLR(optimizer())
    with pytest.raises(ValueError, match="both be 0"):
        ti.InverseTimeLR(optimizer(), mu=0.0)
    with pytest.raises(ValueError, match="total_steps"):
        ti.FixedHorizonLR(optimizer(), 0, distance=1.0, gradient_bound=1.0)
    scheduler = ti.InverseTimeLR(optimizer(), mu=1.0)
    other = ti.FixedHorizonLR(optimizer(), 1, distance=1.0, gradient_bound=1.0).state_dict()
    with pytest.raises(ValueError, match="has no 'mu'"):
        scheduler.load_state_dict(other)
    with pytest.raises(ValueError, match="upgrade"):
        scheduler.load_state_dict({**scheduler.state_dict(), "format_version": 2, "mu": 5.0})
    assert rates(scheduler, 2) == [1.0, 0.5]


def feed(average, values):
    model = nn.Linear(1, 1, bias=False).double()
    for value in values:
        nn.init.constant_(model.weight, value)
        average.update_parameters(model)
    return average(torch.ones(1, dtype=torch.float64)).item()


def averager(**options):
    return ti.AveragedIterates(nn.Linear(1, 1, bias=False).double(), **options)


@pytest.mark.parametrize("power", [0, 1, 3, 2.5])
@pytest.mark.parametrize("start", [0, 1, 12])
def test_averages_match_their_weights(start, power, through_a_file):
    values = np.random.default_rng(0).normal(size=20)
    # Iterate t has weight t (t + 1) ... (t + power − 1).
    expected = np.average(values[start:], weights=poch(np.arange(1, 21 - start), power))
    first, second = averager(start=start, power=power), averager(start=start, power=power)
    feed(first, values[:7])
    second.load_state_dict(through_a_file(first.state_dict()))
    assert feed(second, values[7:]) == pytest.approx(expected, abs=1e-14)


def test_buffers_are_copied_or_averaged():
    model = nn.BatchNorm1d(1, momentum=1.0)
    copied, averaged = ti.AveragedIterates(model), ti.AveragedIterates(model, use_buffers=True)
    for mean in [1.0, 3.0]:
        model(torch.tensor([[mean - 1], [mean + 1]]))
        copied.update_parameters(model)
        averaged.update_parameters(model)
    assert (copied.module.running_mean.item(), averaged.module.running_mean.item()) == (3.0, 2.0)
    assert averaged.module.num_batches_tracked.item() == 2


def test_format_1_of_the_average_still_loads_and_others_are_refused():
    state = {
        "format_version": torch.tensor(1),
        "n_averaged": torch.tensor(3),
        "module.weight": torch.tensor([[2.0]]),
    }
    average = averager()
    average.load_state_dict(state)
    spoilt = {**state, "n_averaged": torch.tensor(9)}
    with pytest.raises(ValueError, match="upgrade"):
        average.load_state_dict({**spoilt, "format_version": torch.tensor(2)})
    with pytest.raises(ValueError, match="another model"):
        average.load_state_dict({**spoilt, "module.weight": torch.ones(2, 2)})
    assert feed(average, [6.0]) == 3.0

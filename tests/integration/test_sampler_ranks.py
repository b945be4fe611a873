"""The samplers under DDP, Lightning and Accelerate, as run by sampler_ranks.py."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[2]
PATH = os.pathsep.join(map(str, [ROOT, ROOT / "tests"]))
ENVIRONMENT = {**os.environ, "PYTHONPATH": PATH, "CUDA_VISIBLE_DEVICES": ""}

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    script = Path(__file__).with_name("sampler_ranks.py")
    subprocess.run([sys.executable, script, folder], cwd=folder, env=ENVIRONMENT, check=True)

    def read(scenario, world):
        ranks = [torch.load(folder / f"{scenario}-{world}-{rank}.pt") for rank in range(world)]
        for result in ranks:
            assert not isinstance(result, str), result
        return ranks

    return read


def interleave(shares):
    return [item for items in zip(*shares, strict=True) for item in items]


def check_same_run(ranks, single):
    """The ranks agree exactly, and together made the single process's draws and steps."""
    for rank in ranks:
        assert torch.equal(rank["p"], ranks[0]["p"])
        torch.testing.assert_close(rank["p"], single["p"], rtol=1e-9, atol=0)
        torch.testing.assert_close(rank["model"], single["model"], rtol=0, atol=1e-12)
    together = sorted(draw for rank in ranks for draw in rank["seen"])
    torch.testing.assert_close(together, sorted(single["seen"]), rtol=1e-9, atol=0)


@pytest.mark.parametrize("form", ["rescaling", "explicit"])
@pytest.mark.parametrize("kind", ["fixed", "adaptive", "within", "groups"])
def test_two_ranks_match_one_process_on_the_combined_batches(results, kind, form):
    single = results("ddp", 1)[0][kind, form]
    check_same_run([rank[kind, form] for rank in results("ddp", 2)], single)
    assert single["p"].max() > 1.5 * single["p"].min()
    assert len(single["seen"]) == (72 if form == "explicit" else 0)


@pytest.mark.parametrize("built", ["early", "late"])
def test_ranks_agree_on_a_seed_and_take_equal_disjoint_shares(results, built):
    shares = [rank[built] for rank in results("agreement", 3)]
    assert sorted(interleave(shares)) == list(range(24))


def test_weights_use_the_global_number_of_examples(results):
    for rank in results("agreement", 3):
        torch.testing.assert_close(rank["weights"], 12.5 / torch.arange(1.0, 25.0).double())


def test_sharding_and_communication_can_be_turned_off_or_narrowed(results):
    first, second, third = results("agreement", 3)
    assert first["unsharded"] == second["unsharded"] == third["unsharded"]
    assert sorted(first["unsharded"]) == sorted(first["pair"] + second["pair"]) == list(range(24))
    assert sorted(third["alone"]) == list(range(5))


def test_disagreement_raises_on_every_rank(results):
    for rank in results("agreement", 3):
        assert "ranks 0 and 2 built their samplers with different scores" in rank["scores"]
        assert "different seed" in rank["seeds"]
        assert "differ in seed, epoch" in rank["epochs"]


@pytest.mark.parametrize("loaders", ["equal", "unequal"])
def test_prefetching_never_deadlocks_and_ranks_agree(results, loaders):
    first, second = (rank[loaders] for rank in results("prefetching", 2))
    assert torch.equal(first["p"], second["p"])
    assert first["warned"] == second["warned"] == (loaders == "unequal")
    last_epoch = interleave([first["seen"], second["seen"]])[-96:]
    # Within a block of 8 draws, both ranks give an example one weight.
    for block in range(0, 96, 8):
        draws = last_epoch[block : block + 8]
        assert len(set(draws)) == len(dict(draws))
    refreshed = len(set(last_epoch)) > len(dict(last_epoch))
    assert refreshed == (loaders == "equal")


@pytest.mark.parametrize("case", ["equal", "unequal", "one scores"])
def test_groups_are_renewed_in_the_first_epoch_and_never_deadlock(results, case):
    first, second = (rank[case] for rank in results("first_epoch_by_groups", 2))
    assert first["warned"] == second["warned"] == (case == "unequal")
    assert (min(first["last"] + second["last"]) < 0.5) == (case != "unequal")
    assert sum(index % 4 == 0 for index in first["next"] + second["next"]) > 96


def test_the_ranks_grow_together_at_the_next_epoch(results):
    first, second = results("growing", 2)
    epochs = [sorted(a + b) for a, b in zip(first["epochs"], second["epochs"], strict=True)]
    assert epochs == [list(range(8)), list(range(12))]
    for rank in (first, second):
        assert "resize alike" in rank["errors"][0]
        assert "process_group=False" in rank["errors"][1]


@pytest.mark.parametrize("world", [1, 4])
@pytest.mark.parametrize("kind", ["fixed", "adaptive", "within"])
def test_rank_0s_checkpoint_resumes_under_another_world_size(results, kind, world):
    (p, _), _ = before = [rank[kind] for rank in results("checkpoint", 2)]
    after = [rank[kind] for rank in results("resume", world)]
    assert len(p.unique()) == 24, "the checkpoint holds the scores of both ranks"
    assert all(torch.equal(resumed, p) for resumed, _ in after)
    assert interleave([draws for _, draws in after]) == interleave([draws for _, draws in before])


@pytest.mark.parametrize("world", [1, 2])
@pytest.mark.parametrize("kind", ["fixed", "adaptive"])
def test_lightning_sees_each_draw_once_with_its_weight(results, kind, world):
    ranks = [rank[kind] for rank in results("under_lightning", world)]
    check_same_run(ranks, results("ddp", 1)[0][kind, "explicit"])


@pytest.mark.parametrize("world", [1, 2])
@pytest.mark.parametrize("form", ["rescaling", "explicit"])
@pytest.mark.parametrize("kind", ["fixed", "adaptive"])
def test_accelerate_sees_each_draw_once_with_its_weight(results, kind, form, world):
    ranks = [rank[kind, form] for rank in results("under_accelerate", world)]
    check_same_run(ranks, results("ddp", 1)[0][kind, form])


def test_sharding_twice_is_refused(results):
    assert all("num_replicas=1" in rank["twice"] for rank in results("under_accelerate", 2))


@pytest.mark.parametrize("form", ["loader_for", "whole_batches"])
def test_accelerate_resumes_at_the_right_place_and_never_shards_twice(results, form):
    for rank in results("resuming_under_accelerate", 2):
        ways, error = rank[form]
        assert ways["whole"][0] != ways["whole"][1]
        assert ways == dict.fromkeys(ways, ways["whole"])
        assert "both the sampler and Accelerate shard" in error


def test_dispatched_batches_need_a_sampler_that_keeps_to_itself(results):
    assert "process_group=False" in results("resuming_under_accelerate", 2)[0]["dispatched"]


@pytest.mark.parametrize("run", ["whole", "resumed"])
def test_the_lightning_callback_on_two_ranks(results, run):
    ranks = results("under_the_callback", 2)
    check_same_run([rank[run] for rank in ranks], results("ddp", 1)[0]["within", "rescaling"])
    assert all("both the sampler and Lightning shard" in rank["twice"] for rank in ranks)


@pytest.mark.parametrize("job", ["classifier", "language_model"])
def test_the_trainer_on_two_ranks(results, job):
    first, second = (rank[job] for rank in results("under_trainer", 2))
    torch.testing.assert_close(first["gradient"], first["full"])
    whole, resumed = first["runs"]
    assert whole == resumed
    assert first["runs"] == second["runs"]


def test_the_trainer_thins_on_two_ranks_without_bias_and_resumes_exactly(results):
    first, second = results("thinning_under_trainer", 2)
    errors = first["errors"]
    assert errors.norm(dim=1).min() > 0.01 * first["full"].norm(), "nothing was thinned"
    assert errors.mean(0).square().sum() < 5 * errors.square().sum(1).mean() / len(errors)
    assert first["runs"][0] == first["runs"][1] == second["runs"][0] == second["runs"][1]


def test_the_torchrun_example_resumes_under_another_world_size(tmp_path):
    def launch(world, epochs):
        command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={world}"]
        command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        command += [ROOT / "examples/ddp_sampler.py", f"--epochs={epochs}", "--checkpoint=run.pt"]
        loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
        output = subprocess.check_output(
            command, cwd=tmp_path, env=ENVIRONMENT | loopback, text=True, timeout=200
        )
        return [line.split() for line in output.splitlines() if line.startswith("epoch")]

    lines = launch(2, 3) + launch(1, 6)
    assert [int(line[1]) for line in lines] == [1, 2, 3, 4, 5, 6]
    losses = [float(line[3]) for line in lines]
    assert losses[5] < losses[2] < losses[0]

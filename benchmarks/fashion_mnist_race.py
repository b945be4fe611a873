"""Adaptive sampling against shuffling on Fashion-MNIST: wall time to one training loss.

python benchmarks/fashion_mnist_race.py FOLDER --network mlp
python benchmarks/fashion_mnist_race.py FOLDER --network mlp --tune   # the search for the rates
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import TensorDataset

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from fashion_mnist import evaluate, read_split, train

# Epochs, and the best learning rate for them on a seed that the race does not use.
PLANS = {
    "mlp": {"shuffle": (32, 0.05), "adaptive": (18, 0.06)},
    "cnn": {"shuffle": (16, 0.08), "adaptive": (13, 0.06)},
}
RATES, TUNING_SEED = [0.02, 0.04, 0.05, 0.06, 0.08, 0.12], 100


def tune(training: TensorDataset, network: str) -> None:
    for sampling, (epochs, _) in PLANS[network].items():
        for lr in RATES:
            *_, model = train(training, network, sampling, epochs, lr, TUNING_SEED)
            print(f"{sampling:9} lr {lr:<5} training loss {evaluate(model, training)[0]:.4f}")


def race(training: TensorDataset, test: TensorDataset, network: str, seed: int) -> np.ndarray:
    """For each method: seconds, training loss and test accuracy."""
    plans = PLANS[network]
    runs = {name: train(training, network, name, *plan, seed) for name, plan in plans.items()}
    seconds, models = dict.fromkeys(plans, 0.0), {}
    # The runs take turns by epochs, so that the machine's drift hits both alike.
    turns = [
        ((k + 0.5) / epochs, name) for name, (epochs, _) in plans.items() for k in range(epochs)
    ]
    for _, name in sorted(turns):
        start = time.perf_counter()
        models[name] = next(runs[name])
        seconds[name] += time.perf_counter() - start
    return np.array(
        [
            (seconds[name], evaluate(models[name], training)[0], evaluate(models[name], test)[1])
            for name in plans
        ]
    )


def report(label: str, network: str, results: np.ndarray) -> None:
    for (name, (epochs, lr)), row in zip(PLANS[network].items(), results, strict=True):
        print(f"{label:6}{name:10}{epochs:6}{lr:6}{row[0]:9.1f}{row[1]:15.4f}{row[2]:15.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of the idx files")
    parser.add_argument("--network", choices=PLANS, default="mlp")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--tune", action="store_true")
    args = parser.parse_args()
    torch.set_num_threads(1)
    training, test = read_split(args.folder, "train"), read_split(args.folder, "test")
    if args.tune:
        return tune(training, args.network)

    # The first steps of a process pay for imports, which neither method should be charged.
    next(train(TensorDataset(*training[:1024]), args.network, "adaptive", 1, 0.01))
    print("seed  sampling  epochs    lr  seconds  training loss  test accuracy")
    results = []
    for seed in args.seeds:
        results.append(race(training, test, args.network, seed))
        report(str(seed), args.network, results[-1])
    mean = np.mean(results, axis=0)
    report("mean", args.network, mean)
    print(f"Shuffling took {mean[0, 0] / mean[1, 0]:.2f} times as long.")


if __name__ == "__main__":
    main()

"""One SDCA fit over several processes, each of which holds only its own rows.

torchrun --standalone --nproc-per-node=2 examples/ddp_sdca.py --checkpoint runs/sdca
"""

import argparse
import datetime
import os

import torch.distributed as dist
from sklearn.datasets import load_breast_cancer

import torch_isample as ti


def join_group():
    """torchrun's store outlives a restart, so each attempt keeps its addresses apart."""
    store, rank, size = next(dist.rendezvous("env://"))
    store = dist.PrefixStore(os.environ["TORCHELASTIC_RESTART_COUNT"], store)
    timeout = datetime.timedelta(minutes=2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timeout)
    return rank, size


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", help="a folder to save to, and to resume from")
    options = parser.parse_args()
    rank, size = join_group()

    # A real job would read one file per rank.
    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0)
    X, y = X[rank::size], y[rank::size]

    model = ti.SDCA("logistic", l2=1e-2)
    model.fit(X, y, group=dist.group.WORLD, checkpoint=options.checkpoint)
    accuracy = (model.predict(X) == y).mean()
    print(f"rank {rank}: {len(y)} rows, global gap {model.gap:.1e}, accuracy {accuracy:.3f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()

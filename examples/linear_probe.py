"""A softmax head on frozen embeddings, with l2 chosen along a path.

Given a CSV file of texts, such as BANKING77's train.csv, it embeds them with a Hugging Face model.
Otherwise it takes scikit-learn's digits, under random convolutions.
"""

import argparse

import banking77_data
import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy

import torch_isample as ti

PENALTIES = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6]  # the strongest first, which is quickest


def embed_texts(file, model, most):
    texts, categories = banking77_data.read(file)
    chosen = torch.randperm(len(texts))[:most].tolist()
    labels = np.unique([categories[i] for i in chosen], return_inverse=True)[1]
    return banking77_data.embed([texts[i] for i in chosen], model), torch.from_numpy(labels)


@torch.no_grad()
def embed_digits():
    digits = load_digits()
    encoder = nn.Sequential(nn.Conv2d(1, 48, 3), nn.ReLU(), nn.AvgPool2d(2), nn.Flatten())
    return encoder(torch.tensor(digits.images[:, None] / 16).float()), torch.tensor(digits.target)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="?", help="a CSV file with the columns text and category")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--most", type=int, help="how many of the texts to use")
    options = parser.parse_args()
    torch.manual_seed(0)
    X, y = (
        embed_texts(options.texts, options.model, options.most) if options.texts else embed_digits()
    )

    # Each class is split 3 : 1 : 1, so that none is missing from the training set.
    by_class = y.argsort(stable=True)
    place = torch.arange(len(y)) - torch.searchsorted(y[by_class], y[by_class])
    train, validation, test = (
        by_class[part] for part in (place % 5 < 3, place % 5 == 3, place % 5 == 4)
    )

    probes = ti.SDCA("cross_entropy").path(X[train], y[train], l2=PENALTIES)
    losses = [cross_entropy(probe(X[validation]), y[validation]).item() for probe in probes]
    for probe, loss in zip(probes, losses, strict=True):
        print(
            f"l2 {probe.l2:.0e}: validation loss {loss:.3f}, within {probe.gap:.0e} of its optimum"
        )

    best = probes[np.argmin(losses)]
    head = nn.Linear(X.shape[1], len(best.classes))
    head.load_state_dict(dict(best.named_parameters()))
    accuracy = (head(X[test]).argmax(1) == y[test]).float().mean()
    print(f"Test accuracy at l2 {best.l2:.0e}: {accuracy:.3f}")


if __name__ == "__main__":
    main()

"""Fits SDCA on a frozen network's embeddings, then uses the two as one module."""

import io

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_isample as ti


def build():
    """The encoder stands for a pretrained one. Random convolutions are enough for digits."""
    encoder = nn.Sequential(nn.Conv2d(1, 48, 3), nn.ReLU(), nn.AvgPool2d(2), nn.Flatten())
    return nn.Sequential(encoder.requires_grad_(False), ti.SDCA("logistic", l2=1e-4))


def main():
    torch.manual_seed(0)
    digits = load_digits()
    images = torch.tensor(digits.images[:, None] / 16, dtype=torch.float32)
    labels = torch.tensor(digits.target)
    train, test = torch.randperm(len(labels)).split(1300)

    model = build()
    encoder, probe = model
    probe.fit(encoder(images[train]), labels[train])
    print(f"Each of {len(probe.classes)} classes is within {probe.gap:.0e} of its optimum")

    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    restored = build()
    restored.load_state_dict(torch.load(file, weights_only=True))
    accuracy = (restored(images[test]).argmax(1) == labels[test]).float().mean()
    print(f"Test accuracy of the reloaded model: {accuracy:.3f}")


if __name__ == "__main__":
    main()

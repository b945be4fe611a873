"""Reads Fashion-MNIST (H. Xiao, K. Rasul, R. Vollgraf) from its idx files.

Debian's package dataset-fashion-mnist puts them in /usr/share/datasets/fashion-mnist.
"""

import gzip
from pathlib import Path

import numpy as np

PREFIXES = {"train": "train", "test": "t10k"}


def load(folder: str | Path, split: str) -> tuple[np.ndarray, np.ndarray]:
    """The uint8 images [n, 28, 28] and the int64 labels of the split "train" or "test"."""
    if split not in PREFIXES:
        raise ValueError(f"unknown split {split!r}; choose from 'train', 'test'")
    images = read_idx(Path(folder, f"{PREFIXES[split]}-images-idx3-ubyte"))
    labels = read_idx(Path(folder, f"{PREFIXES[split]}-labels-idx1-ubyte"))
    return images, labels.astype(np.int64)


def read_idx(path: Path) -> np.ndarray:
    """An idx file of bytes, or its gzipped form beside it."""
    zipped = path.with_name(path.name + ".gz")
    if not (path.exists() or zipped.exists()):
        raise FileNotFoundError(f"{path.parent} has neither {path.name} nor {zipped.name}")
    content = path.read_bytes() if path.exists() else gzip.decompress(zipped.read_bytes())
    if content[:3] != b"\0\0\x08":
        raise ValueError(f"{path} is not an idx file of bytes")
    shape = np.frombuffer(content, ">u4", count=content[3], offset=4)
    return np.frombuffer(content, np.uint8, offset=4 + shape.nbytes).reshape(shape).copy()

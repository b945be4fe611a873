"""The Fashion-MNIST example, on a small generated set in the same file format."""

import gzip
import importlib
import sys
from pathlib import Path

import numpy as np
import pytest


def write_idx(path, array):
    header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
    content = header + array.astype(np.uint8).tobytes()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module("fashion_mnist")


@pytest.mark.parametrize("network", ["mlp", "cnn"])
def test_both_methods_learn(example, network, tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    patterns = rng.integers(200, size=(10, 28, 28))
    for prefix, suffix in [("train", ".gz"), ("t10k", "")]:
        labels = rng.integers(10, size=1280)
        images = patterns[labels] + rng.integers(50, size=(1280, 28, 28))
        write_idx(tmp_path / f"{prefix}-images-idx3-ubyte{suffix}", images)
        write_idx(tmp_path / f"{prefix}-labels-idx1-ubyte{suffix}", labels)
    options = [f"--network={network}", "--epochs=5", f"--logdir={tmp_path / 'runs'}"]
    monkeypatch.setattr(sys, "argv", ["fashion_mnist.py", str(tmp_path), *options])
    example.main()
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert [(row[0], float(row[3]) > 0.9) for row in rows] == [
        ("shuffle", True),
        ("adaptive", True),
    ]
    assert list((tmp_path / "runs").iterdir())


def test_a_wrong_folder_is_named(example, tmp_path):
    with pytest.raises(FileNotFoundError, match="has neither train-images"):
        example.read_split(tmp_path, "train")

"""Importance-sampled training for PyTorch."""

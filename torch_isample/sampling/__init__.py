"""Samplers, and the draws that carry their weights to the training loop."""

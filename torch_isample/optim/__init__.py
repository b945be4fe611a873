"""Proximal stochastic mirror descent, with its step sizes and its averaging."""

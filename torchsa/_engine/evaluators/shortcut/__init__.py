"""Lazy tensors that spare a network the matrix products of its first and last layers."""

"""Benchmarks and reproduced experiments."""

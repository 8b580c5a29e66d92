"""Variance-based global sensitivity analysis in PyTorch."""

"""Indices from main effects that are fitted to the steps; see docs/estimators.md."""

"""Decisions that need model runs of their own."""

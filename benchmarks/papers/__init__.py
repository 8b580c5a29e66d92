"""The experiments of docs/papers.md: one module, and one command, for each paper."""

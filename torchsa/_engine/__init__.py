"""Running a model over a design and reducing its outputs to sums."""

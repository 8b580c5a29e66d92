"""Ways to get a batch of outputs from a model."""

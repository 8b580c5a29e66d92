"""What `indices` and the fitted estimator save, and whether their intervals hold."""

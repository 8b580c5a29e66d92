"""The indices of a costly model, from few of its runs and many of a cheap one's."""

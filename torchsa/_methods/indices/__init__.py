"""`indices`: a study in stages, each of which runs only what is not yet known."""

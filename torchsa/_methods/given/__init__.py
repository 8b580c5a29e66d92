"""Methods for runs that already exist."""

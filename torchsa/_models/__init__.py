"""How a user's code is called, and what it returns."""

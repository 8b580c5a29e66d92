"""What is uncertain: distributions and the problem that names them."""

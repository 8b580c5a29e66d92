"""Methods that read a factor's effect off the output's spectrum."""

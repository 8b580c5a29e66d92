"""Pick-freeze estimates of Sobol' indices."""

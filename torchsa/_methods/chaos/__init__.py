"""A sparse expansion in orthonormal polynomials, fitted to runs that exist."""

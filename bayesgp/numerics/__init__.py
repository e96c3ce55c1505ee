"""Numerical methods on plain functions and arrays. Nothing here knows of Gaussian processes."""

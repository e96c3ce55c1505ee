"""These are numerical methods on plain functions and arrays. Nothing here knows of Gaussian processes."""

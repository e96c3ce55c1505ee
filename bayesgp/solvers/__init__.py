"""Factorisations of a covariance, for a design and a diagonal of noise: dense, or by nearest neighbours."""

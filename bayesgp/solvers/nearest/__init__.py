"""Vecchia's approximation: the density is a product over blocks of sites, each given a few sites before it."""

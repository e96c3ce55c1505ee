"""Quadrature for any log density: an engine leaves a fine grid or a cloud, and either is thinned to a small rule."""

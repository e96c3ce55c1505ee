"""An engine leaves a density as a fine grid or as a cloud, and either is thinned to a small rule."""

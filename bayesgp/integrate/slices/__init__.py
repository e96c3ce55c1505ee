"""For one outer coordinate, the spectral engine takes slices at values that it chooses, and interpolates."""

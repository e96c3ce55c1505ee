"""For two outer coordinates, this engine takes slices on a grid over their plane, and interpolates between them."""

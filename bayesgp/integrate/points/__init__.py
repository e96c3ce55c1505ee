"""For three or more outer coordinates, this engine takes low-discrepancy points under a fitted proposal."""

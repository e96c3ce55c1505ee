"""For a costly target, this engine fits a low polynomial to the log density at tens of nodes."""

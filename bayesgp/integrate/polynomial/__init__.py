"""For a costly target and a tight tol, this engine fills a fine grid from a polynomial of the log density."""

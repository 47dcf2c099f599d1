"""Policy iteration by least squares, which is the default."""

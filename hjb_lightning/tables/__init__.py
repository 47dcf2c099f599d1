"""Points in, and results out."""

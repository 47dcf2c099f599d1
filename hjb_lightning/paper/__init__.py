"""The authors' configs, and the paper's experiments."""

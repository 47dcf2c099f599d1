"""The actor-critic method by gradient steps, of which the paper's is a setting."""

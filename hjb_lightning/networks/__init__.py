"""V, G and u: architectures, input features and control heads."""

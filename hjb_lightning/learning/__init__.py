"""The one residual, the losses, the optimisers and the default recipe."""

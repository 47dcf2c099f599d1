"""Terms of the equation beyond drift, diffusion and discount: one file for each kind."""

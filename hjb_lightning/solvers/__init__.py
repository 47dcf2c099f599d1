"""How V and u are learned: the residual, the two solvers, and their settings."""

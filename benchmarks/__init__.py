"""The scoreboard: problems with independent answers, and how the solver does on them."""

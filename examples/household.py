"""Saving under income risk, with a borrowing limit (Huggett)."""

import math

import hjb_lightning as hjb


class Household(hjb.Problem):
    """The state is wealth, and the control is consumption. Income is low or high."""

    def __init__(self, interest: float = 0.03):
        super().__init__(
            domain=hjb.Box([-0.15], [5]),
            controls=hjb.Box([0], [math.inf]),
            discount=0.05,
            maximize=True,
            boundary=hjb.Confine(),
            regimes=[[-1.2, 1.2], [1.2, -1.2]],
            states=["wealth"],
            actions=["consumption"],
        )
        self.interest = interest

    def drift(self, x, u, regime):
        return 0.1 + 0.1 * regime[:, None] + self.interest * x - u

    def diffusion(self, x, u):
        return 0

    def running_cost(self, x, u):
        return -1 / u[:, 0]


if __name__ == "__main__":
    import gallery

    gallery.household(hjb.solve(problem := Household()), problem)

"""De Finetti's problem: when should a firm pay out its reserves?"""

import math

import hjb_lightning as hjb


class Dividends(hjb.Problem):
    """Each unit that is paid out is a reward of 1. The firm ends when its reserves do."""

    def __init__(self, profit: float = 0.25, risk: float = 0.4):
        super().__init__(
            domain=hjb.Box([0], [math.inf]),
            discount=0.05,
            maximize=True,
            interventions=hjb.Push(direction=[-1], cost=1.0),
            region=hjb.Box([0], [2.5]),
            states=["reserves"],
        )
        self.profit, self.risk = profit, risk

    def drift(self, x):
        return self.profit

    def diffusion(self, x):
        return self.risk

    def running_cost(self, x):
        return 0

    def boundary_cost(self, x):
        return 0


if __name__ == "__main__":
    import gallery

    gallery.dividends(hjb.solve(problem := Dividends()), problem)

"""Run a plant against random demand. The best rate is all or nothing."""

import torch

import hjb_lightning as hjb


class Inventory(hjb.Problem):
    """The state is the stock, negative for a backlog. The control is the rate of production."""

    def __init__(self, demand: float = 1.0, capacity: float = 2.5):
        super().__init__(
            domain=hjb.Box([-3.0], [5.0]), controls=hjb.Box([0.0], [capacity]), discount=0.2
        )
        self.demand = demand

    def drift(self, x, u):
        return u - self.demand

    def diffusion(self, x, u):
        return 0.8

    def running_cost(self, x, u):  # holding, backlog and production
        return (0.5 * x.relu() + 3 * (-x).relu() + u)[:, 0]

    def boundary_cost(self, x):  # lose the customers, or sell off the stock
        return torch.where(x[:, 0] < 0, 25.0, 8.0)


if __name__ == "__main__":
    import references

    problem = Inventory()
    references.compare(hjb.solve(problem), problem, "inventory.png")

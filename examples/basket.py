"""An American put on the geometric mean of five correlated assets."""

import math

import torch

import hjb_lightning as hjb


class Basket(hjb.Problem):
    """The states are the prices. There is no control but the choice of when to exercise."""

    def __init__(self, dim: int = 5):
        super().__init__(
            domain=hjb.Box([0] * dim, [math.inf] * dim),
            discount=0.05,
            maximize=True,
            horizon=1.0,
            stopping=True,
            region=[100] * dim,
        )
        self.mixing = 0.2 * torch.linalg.cholesky(0.8 * torch.eye(dim).double() + 0.2)

    def drift(self, x):
        return 0.05 * x

    def diffusion(self, x):
        return x[:, :, None] * self.mixing

    def running_cost(self, x):
        return 0

    def stopping_cost(self, x):
        return (100 - x.log().mean(-1).exp()).relu()

    terminal_cost = stopping_cost


if __name__ == "__main__":
    import gallery

    gallery.basket(hjb.solve(problem := Basket()), problem)

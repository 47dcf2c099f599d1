"""A stock with a fixed cost of ordering, whose best policy is to order up to S on falling to s."""

import math

import hjb_lightning as hjb


class Reordering(hjb.Problem):
    """Demand runs the stock down. Holding stock costs, and so does a backlog."""

    def __init__(self):
        order = hjb.Impulse(
            sizes=hjb.Box([0], [math.inf]), to=lambda x, z: x + z, cost=lambda x, z: 1 + z[:, 0] / 2
        )
        region = hjb.Box([-2], [2])
        super().__init__(
            hjb.Reals(1), discount=0.2, interventions=order, region=region, states=["stock"]
        )

    def drift(self, x):
        return -1.0

    def diffusion(self, x):
        return 0.5

    def running_cost(self, x):
        return x[:, 0] ** 2


if __name__ == "__main__":
    import gallery

    gallery.reordering(hjb.solve(Reordering()))

"""Quoting a bid and an ask, with a limit on the position (Guéant, Lehalle and Fernandez-Tapia)."""

import hjb_lightning as hjb


class MarketMaker(hjb.Problem):
    """A quote further from the mid-price earns more, and is filled less often."""

    def __init__(self):
        bought = hjb.Jump(lambda x, u: fills(u[:, 0]), lambda x: x + 1, cost=lambda x, u: u[:, 0])
        sold = hjb.Jump(lambda x, u: fills(u[:, 1]), lambda x: x - 1, cost=lambda x, u: u[:, 1])
        super().__init__(
            domain=hjb.Box([-5], [5]),
            controls=hjb.Reals(2),
            maximize=True,
            horizon=1.0,
            boundary=hjb.Confine(),
            jumps=[bought, sold],
            states=["position"],
            actions=["bid", "ask"],
        )

    def drift(self, x, u):
        return 0

    def diffusion(self, x, u):
        return 0

    def running_cost(self, x, u):
        return -0.2 * x[:, 0] ** 2

    def terminal_cost(self, x):
        return -0.05 * x[:, 0] ** 2


def fills(spread):
    return 140 * (-1.5 * spread).exp()


if __name__ == "__main__":
    import gallery

    gallery.market_maker(hjb.solve(MarketMaker()))

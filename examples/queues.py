"""Two queues in series, each with a server whose speed costs money."""

import math

import torch

import hjb_lightning as hjb


class Line(hjb.Problem):
    """The states are the backlogs. A server that idles also starves the next queue."""

    def __init__(self, holding: tuple[float, ...] = (1.0, 2.0)):
        zero, endless = [0] * len(holding), [math.inf] * len(holding)
        super().__init__(
            domain=hjb.Box(zero, endless),
            controls=hjb.Box(zero, endless),
            boundary=hjb.Reflect(direction=self.idling),
            average=True,
            states=[f"backlog {number + 1}" for number in range(len(zero))],
            actions=[f"speed {number + 1}" for number in range(len(zero))],
            region=hjb.Box(zero, [3] * len(holding)),
        )
        self.holding = torch.tensor(holding)
        # Row i: what leaves queue i joins the next.
        self.routing = torch.eye(len(holding)) - torch.eye(len(holding) + 1)[1:, :-1]

    def idling(self, x):
        return self.routing[x.argmin(-1)]

    def drift(self, x, u):
        return -u @ self.routing

    def diffusion(self, x, u):
        return 1.0

    def running_cost(self, x, u):
        return x @ self.holding + u.square().sum(-1)


if __name__ == "__main__":
    import gallery

    gallery.queues(hjb.solve(Line()))

"""Sell a position within a day, against the impact of trading and the risk of holding."""

import torch

import hjb_lightning as hjb


class Execution(hjb.Problem):
    """The states are the position and a signal of the price's drift. The control is the selling."""

    def __init__(self, impact: float = 0.05, risk: float = 0.2, penalty: float = 2.0):
        super().__init__(
            domain=hjb.Reals(2),
            controls=hjb.Reals(1),
            horizon=1.0,
            region=hjb.Box([0, -0.5], [1, 0.5]),
            states=["position", "signal"],
            actions=["selling"],
        )
        self.impact, self.risk, self.penalty = impact, risk, penalty

    def drift(self, x, u):
        return torch.stack([-u[:, 0], -2 * x[:, 1]], dim=-1)

    def diffusion(self, x, u):
        return [0.0, 0.5]

    def running_cost(self, x, u):
        position, signal = x.T
        return self.impact * u[:, 0] ** 2 + self.risk * position**2 - position * signal

    def terminal_cost(self, x):
        return self.penalty * x[:, 0] ** 2


if __name__ == "__main__":
    import gallery

    gallery.execution(hjb.solve(problem := Execution()), problem)

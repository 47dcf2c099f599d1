"""Merton's problem: consume, and invest in three correlated assets within position limits."""

import math

import torch

import hjb_lightning as hjb


class Merton(hjb.Problem):
    """The state is wealth. The controls are three portfolio weights and consumption per year."""

    def __init__(self, limit: float = 1.0, risk_aversion: float = 3.0):
        super().__init__(
            domain=hjb.Box([0.5e6], [5e6]),
            controls=hjb.Box([-limit] * 3 + [0.0], [limit] * 3 + [math.inf]),
            discount=0.05,
            maximize=True,
        )
        self.interest, self.power = 0.02, 1 - risk_aversion
        self.premium = torch.tensor([0.04, 0.06, 0.03])
        correlation = torch.tensor([[1.0, 0.4, 0.2], [0.4, 1.0, -0.1], [0.2, -0.1, 1.0]])
        self.volatility = torch.tensor([[0.18], [0.25], [0.15]]) * torch.linalg.cholesky(
            correlation
        )
        # Without limits, the best weights are constant and a fixed share of wealth is consumed.
        self.weights = (
            torch.linalg.solve(self.volatility @ self.volatility.T, self.premium) / risk_aversion
        )
        growth = self.interest + float(self.weights @ self.premium) / 2
        self.share = (self.discount - self.power * growth) / risk_aversion

    def drift(self, x, u):
        return x * (self.interest + u[:, :3] @ self.premium)[:, None] - u[:, 3:]

    def diffusion(self, x, u):
        return (x * u[:, :3] @ self.volatility)[:, None, :]

    def running_cost(self, x, u):
        return u[:, 3] ** self.power / self.power

    def boundary_cost(self, x):  # beyond this range of wealth, the limits are lifted
        return (self.share * x[:, 0]) ** self.power / self.power / self.share


if __name__ == "__main__":
    import references

    problem = Merton()
    references.compare(hjb.solve(problem), problem, "merton.png")

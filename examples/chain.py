"""Damp a chain of ten masses, shaken by correlated noise, with three actuators."""

import scipy.linalg
import torch

import hjb_lightning as hjb


class Chain(hjb.Problem):
    """The state is ten positions, then ten velocities."""

    def __init__(self, masses: int = 10, effort: float = 0.5):
        pushed = [0, masses // 2, masses - 1]
        super().__init__(
            domain=hjb.Ball(2 * masses, radius=2.0), controls=hjb.Reals(3), discount=0.5
        )
        one, zero = torch.eye(masses), torch.zeros(masses, masses)
        springs = 2 * one - one[1:].T @ one[:-1] - one[:-1].T @ one[1:]
        self.motion = torch.cat([torch.cat([zero, one], 1), torch.cat([-springs, -0.2 * one], 1)])
        self.actuators = torch.cat([zero, one])[:, pushed]
        apart = (torch.arange(masses)[:, None] - torch.arange(masses)).abs()
        self.shaking = torch.cat([zero, 0.3 * torch.linalg.cholesky(0.6**apart)])
        self.effort = effort
        # Outside the ball, the cost to go is that of the regulator on the whole space.
        shifted = self.motion - self.discount / 2 * torch.eye(2 * masses)
        matrices = shifted, self.actuators, torch.eye(2 * masses), effort * torch.eye(3)
        self.riccati = torch.tensor(
            scipy.linalg.solve_continuous_are(*(m.double().numpy() for m in matrices))
        )

    def drift(self, x, u):
        return x @ self.motion.T + u @ self.actuators.T

    def diffusion(self, x, u):
        return self.shaking.expand(len(x), -1, -1)

    def running_cost(self, x, u):
        return x.square().sum(-1) + self.effort * u.square().sum(-1)

    def boundary_cost(self, x):
        from_noise = (self.shaking.T @ self.riccati @ self.shaking).trace() / self.discount
        return (x @ self.riccati * x).sum(-1) + from_noise


if __name__ == "__main__":
    import references

    problem = Chain()
    references.compare(hjb.solve(problem), problem, "chain.png")

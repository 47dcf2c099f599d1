"""Steer a boat through a current, around an island, to the east quay."""

import torch

import hjb_lightning as hjb


class Current(hjb.Problem):
    def __init__(self, strength: float = 0.5, noise: float = 0.4):
        island = hjb.Ball(2, radius=0.35, center=[2.0, 0.1])
        super().__init__(domain=hjb.Box([0.0, -1.0], [4.0, 1.0]) - island, controls=hjb.Ball(2))
        self.strength, self.noise = strength, noise

    def drift(self, x, u):
        east, north = x.unbind(-1)
        return u + self.strength * torch.stack([north**2 - 1, 0.5 * torch.sin(2 * east)], dim=-1)

    def diffusion(self, x, u):
        return self.noise

    def running_cost(self, x, u):
        return 1 + 0.5 * u.square().sum(-1)

    def boundary_cost(self, x):  # landing anywhere short of the quay means a long walk
        return 3 * (4 - x[:, 0])


if __name__ == "__main__":
    import references

    problem = Current()
    references.compare(hjb.solve(problem), problem, "current.png")

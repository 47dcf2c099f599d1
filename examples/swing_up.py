"""Swing a pendulum up with a motor that is too weak to lift it directly."""

import math

import torch

import hjb_lightning as hjb


class SwingUp(hjb.Problem):
    """The states are the angle from upright and its speed, which has no bound."""

    def __init__(self, torque: float = 0.5, noise: float = 0.3):
        super().__init__(
            domain=hjb.Box([-math.pi, -math.inf], [math.pi, math.inf], periodic=[0]),
            controls=hjb.Box([-torque], [torque]),
            discount=0.2,
            region=hjb.Box([-math.pi, -2.5], [math.pi, 2.5]),
            states=["angle", "speed"],
            actions=["torque"],
        )
        self.noise = noise

    def drift(self, x, u):
        angle, speed = x.T
        return torch.stack([speed, angle.sin() - 0.1 * speed + u[:, 0]], dim=-1)

    def diffusion(self, x, u):
        return [0.0, self.noise]

    def running_cost(self, x, u):
        return 1 - x[:, 0].cos() + 0.1 * x[:, 1] ** 2 + 0.5 * u[:, 0] ** 2


if __name__ == "__main__":
    import gallery

    gallery.swing_up(hjb.solve(problem := SwingUp()), problem)

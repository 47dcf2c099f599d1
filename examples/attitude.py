"""Turn a satellite to rest, after Kang and Wilcox (2017)."""

import math

import torch

import hjb_lightning as hjb


class Attitude(hjb.Problem):
    """A satellite with three wheels. The state is its 3-2-1 Euler angles and its spin."""

    REGION = hjb.Box([-math.pi / 3] * 3 + [-math.pi / 4] * 3, [math.pi / 3] * 3 + [math.pi / 4] * 3)

    def __init__(self):
        super().__init__(hjb.Reals(6), hjb.Reals(3), horizon=20.0, region=self.REGION)
        self.inertia = torch.tensor([2.0, 3, 4], dtype=torch.float64)
        self.wheels = self.inertia.new_tensor(
            [[1, 1 / 20, 1 / 10], [1 / 15, 1, 1 / 10], [1 / 10, 1 / 15, 1]]
        )

    def drift(self, x, u):
        (sin_roll, sin_pitch, sin_yaw), spin = x[:, :3].sin().T, x[:, 3:]
        cos_roll, cos_pitch, cos_yaw = x[:, :3].cos().T
        level = sin_roll * spin[:, 1] + cos_roll * spin[:, 2]
        turning = [
            spin[:, 0] + level * sin_pitch / cos_pitch,
            cos_roll * spin[:, 1] - sin_roll * spin[:, 2],
            level / cos_pitch,
        ]
        # The wheels' momentum (1, 1, 1), turned by yaw, pitch and roll into the body's frame.
        ahead, aside = cos_yaw + sin_yaw, cos_yaw - sin_yaw
        ahead, down = cos_pitch * ahead - sin_pitch, sin_pitch * ahead + cos_pitch
        momentum = [ahead, cos_roll * aside + sin_roll * down, cos_roll * down - sin_roll * aside]
        torque = torch.linalg.cross(torch.stack(momentum, -1), spin) + u @ self.wheels.T
        return torch.cat([torch.stack(turning, -1), torque / self.inertia], dim=1)

    def diffusion(self, x, u):
        return 0

    def running_cost(self, x, u):
        return (x[:, :3] ** 2 / 2 + 5 * x[:, 3:] ** 2 + u**2 / 4).sum(-1)

    def terminal_cost(self, x):
        return x.square().sum(-1) / 2


if __name__ == "__main__":
    import gallery

    gallery.attitude(hjb.solve(problem := Attitude()), problem)

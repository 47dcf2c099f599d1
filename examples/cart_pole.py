"""Balance a pole on a cart, with a force that is bounded."""

import torch

import hjb_lightning as hjb


class CartPole(hjb.Problem):
    """A cart of 1 kg, and 0.1 kg at the end of a pole of 0.5 m."""

    REGION = hjb.Box([-1, -1, -0.4, -1], [1, 1, 0.4, 1])

    def __init__(self, force: float = 10.0):
        super().__init__(
            domain=hjb.Reals(4),
            controls=hjb.Box([-force], [force]),
            discount=0.1,
            region=self.REGION,
            states=["place", "speed", "angle", "rate"],
            actions=["force"],
        )

    def drift(self, x, u):
        _, speed, angle, rate = x.T
        sine, cosine = angle.sin(), angle.cos()
        push = (u[:, 0] + 0.1 * sine * (0.5 * rate**2 - 9.81 * cosine)) / (1 + 0.1 * sine**2)
        return torch.stack([speed, push, rate, (9.81 * sine - push * cosine) / 0.5], -1)

    def diffusion(self, x, u):
        return [0, 0.1, 0, 0.1]

    def running_cost(self, x, u):
        return x.square() @ x.new_tensor([1, 0.1, 10, 0.1]) + 0.1 * u[:, 0] ** 2


if __name__ == "__main__":
    import gallery

    gallery.cart_pole(hjb.solve(problem := CartPole()), problem)

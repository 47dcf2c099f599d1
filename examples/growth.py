"""Ramsey's growth model, with no noise and a cap on capital that the economy runs into."""

import math

import hjb_lightning as hjb


class Growth(hjb.Problem):
    """The state is capital, and the control is consumption."""

    def __init__(self, least: float = 0.2, most: float = 4.0):
        super().__init__(
            domain=hjb.Box([least], [most]),
            controls=hjb.Box([0], [math.inf]),
            discount=0.05,
            maximize=True,
            states=["capital"],
            actions=["consumption"],
            boundary=hjb.Confine(),
        )

    def drift(self, x, u):
        return x**0.3 - 0.05 * x - u

    def diffusion(self, x, u):
        return 0

    def running_cost(self, x, u):
        return -1 / u[:, 0]


if __name__ == "__main__":
    import gallery

    gallery.growth(hjb.solve(problem := Growth()), problem)

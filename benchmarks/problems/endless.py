"""Problems whose paths are reflected, confined, periodic or unbounded, each with a reference.

`reference()` gives points, V and u there, and no extras. `figure()` is the average cost or V(0).
"""

import math
from functools import partial

import numpy as np
import scipy.linalg
import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry, Truth

# The cost of service, the most service, the average cost, and V(0) at a discount of 0.1.
QUEUES = {
    "slow": (lambda u: u, 2.0, 1.5, 14.73144),
    "fast": (lambda u: u, 10.0, 2.01**0.5, 13.99648),
    "smooth": (lambda u: (u - 1) ** 2, math.inf, 0.8017553, 7.86305),
}


class Queues(hjb.Problem):
    """Independent copies of dZ = -θ dt + dW, reflected at 0."""

    def __init__(self, dim: int = 1, kind: str = "fast", average: bool = True):
        self.service, most, *self.known = QUEUES[kind]
        super().__init__(
            hjb.Box([0] * dim, [math.inf] * dim),
            hjb.Box([0] * dim, [most] * dim),
            discount=0 if average else 0.1,
            boundary=hjb.Reflect(),
            average=average,
            region=[0] * dim,
        )

    def drift(self, x, u):
        return -u

    def diffusion(self, x, u):
        return 1.0

    def running_cost(self, x, u):
        return (2 * x + self.service(u)).sum(-1)

    def figure(self):
        """The average cost, or V(0)."""
        return self.domain.dim * self.known[self.discount > 0]


class Tandem(hjb.Problem):
    """Queues in series: an idle server starves the next, and neighbours' noise is correlated.

    The costs are made to fit a V with a term for each queue and each neighbouring pair.
    """

    def __init__(self, dim: int = 30, average: bool = True):
        super().__init__(
            hjb.Box([0] * dim, [math.inf] * dim),
            hjb.Box([0] * dim, [math.inf] * dim),
            discount=0 if average else 0.1,
            boundary=hjb.Reflect(direction=self.direction, cost=self.idling),
            average=average,
            region=[0] * dim,
        )
        shift = torch.diag(torch.ones(dim - 1, dtype=torch.float64), 1)
        self.routing = torch.eye(dim) - 0.6 * shift
        self.covariance = torch.eye(dim) - 0.3 * (shift + shift.T)
        self.noise = torch.linalg.cholesky(self.covariance)
        self.weights = 1 + 0.3 * torch.arange(dim, dtype=torch.float64).sin()

    def direction(self, x):
        return self.routing.to(x)[x.argmin(-1)]

    def idling(self, x):
        return -(self._derivatives(x)[1] * self.direction(x)).sum(-1)

    def _derivatives(self, x):
        """V, ∇V and tr(σσᵀ Hess V)."""
        weights, root, load = self.weights.to(x), (1 + x).sqrt(), 1 - (-x).exp()
        beside = torch.nn.functional.pad(load, (1, 1))
        beside, rise = 0.3 * (beside[:, 2:] + beside[:, :-2]), 1 - load
        value = weights * (2 * root**3 - 3 * x) + load * beside / 2
        second = 1.5 * weights / root - rise * beside
        mixed = 2 * -0.3 * 0.3 * (rise[:, 1:] * rise[:, :-1]).sum(-1)
        return value.sum(-1), 3 * weights * (root - 1) + rise * beside, second.sum(-1) + mixed

    def drift(self, x, u):
        return -u

    def diffusion(self, x, u):
        return self.noise

    def running_cost(self, x, u):
        value, slope, curving = self._derivatives(x)
        fitted = (slope + slope**2 / 4).sum(-1) - curving / 2
        return (
            (u - 1).square().sum(-1)
            + fitted
            + (self.discount * value if self.discount else x.shape[1])
        )

    def figure(self):
        origin = torch.zeros(1, self.domain.dim, dtype=torch.float64)
        return self._derivatives(origin)[0].item() if self.discount else self.domain.dim


class Regulator(hjb.Problem):
    """A random, unstable linear system on all of space, with half as many controls as states."""

    def __init__(self, dim: int = 5, average: bool = False, draw: int = 0):
        super().__init__(
            hjb.Reals(dim),
            hjb.Reals((dim + 1) // 2),
            discount=0 if average else 0.2,
            average=average,
            region=hjb.Ball(dim, 2.0),
        )
        random = np.random.default_rng([dim, draw])
        matrix = random.normal(size=(dim, dim)) / dim**0.5
        matrix += (0.8 - np.linalg.eigvals(matrix).real.max()) * np.eye(dim)
        self.matrix = torch.tensor(matrix)
        self.gain = torch.tensor(random.normal(size=(dim, self.controls.dim)) / dim**0.5)

    def drift(self, x, u):
        return x @ self.matrix.T + u @ self.gain.T

    def diffusion(self, x, u):
        return 0.5

    def running_cost(self, x, u):
        return x.square().sum(-1) + u.square().sum(-1)

    def _form(self):
        dim, controls = self.gain.shape
        shifted = self.matrix.numpy() - self.discount / 2 * np.eye(dim)
        return torch.tensor(
            scipy.linalg.solve_continuous_are(shifted, self.gain, np.eye(dim), np.eye(controls))
        )

    def average_cost(self):
        return self._form().trace().item() / 4

    def reference(self):
        x, form = (
            hjb.Ball(self.domain.dim, 2.0).sample(2000, torch.Generator().manual_seed(0)),
            self._form(),
        )
        value = (x @ form * x).sum(-1) + (
            self.average_cost() / self.discount if self.discount else 0
        )
        return x, value, -x @ form @ self.gain, {}


class Investor(hjb.Problem):
    """Merton's problem on all positive wealth, which grows geometrically."""

    def __init__(self, aversion: float = 2.0):
        controls = hjb.Box([-math.inf, 0], [math.inf, math.inf])
        super().__init__(hjb.Box([0], [math.inf]), controls, 0.1, True, region=hjb.Box([1], [10]))
        self.power = 1 - aversion

    def drift(self, x, u):
        return x * (0.03 + 0.06 * u[:, :1] - u[:, 1:])

    def diffusion(self, x, u):
        return 0.2 * x * u[:, :1]

    def running_cost(self, x, u):
        return (x[:, 0] * u[:, 1]) ** self.power / self.power

    def reference(self):
        aversion, x = 1 - self.power, torch.linspace(1, 10, 200, dtype=torch.float64)[:, None]
        weight = 0.06 / 0.04 / aversion
        share = (0.1 - self.power * (0.03 + 0.03 * weight)) / aversion
        value = (share * x[:, 0]) ** self.power / self.power / share
        return x, value, x.new_tensor([weight, share]).expand(200, -1), {}


def truth(problem):
    if hasattr(problem, "reference"):
        average = None if problem.discount else problem.average_cost()
        return Truth(*problem.reference(), average)
    if not problem.discount:
        return Truth(None, None, average=problem.figure())
    origin = torch.zeros(1, problem.domain.dim, dtype=torch.float64)
    return Truth(origin, origin.new_tensor([problem.figure()]))


PROBLEMS = {
    **{f"queue_{kind}": partial(Queues, 1, kind) for kind in QUEUES},
    **{f"queue_{kind}_discounted": partial(Queues, 1, kind, False) for kind in QUEUES},
    "queues_30d": partial(Queues, 30),
    "tandem_30d": Tandem,
    "queues_100d": partial(Queues, 100, "smooth", False),
    **{f"regulator_{dim}d": partial(Regulator, dim, dim == 15, 1) for dim in (5, 15, 30)},
    "investor": partial(Investor, 3.0),
}
ENTRIES = [Entry(name, "endless", make, truth) for name, make in PROBLEMS.items()]

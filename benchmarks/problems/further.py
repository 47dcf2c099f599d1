"""Problems that stress the solver where the paper's do not. Each has a reference of its own."""

import math

import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry
from benchmarks.problems.writing import own_truth
from examples import references


class Fitted(hjb.Problem):
    """Adds to the running cost whatever makes `exact_value` and `exact_control` the solution."""

    def running_cost(self, x, u):
        with torch.enable_grad():
            y = x.detach().requires_grad_()
            value = self.exact_value(y)
            (slope,) = torch.autograd.grad(value.sum(), y, create_graph=True)
            bends = [
                torch.autograd.grad(entry.sum(), y, retain_graph=True)[0][:, axis]
                for axis, entry in enumerate(slope.T)
            ]
        best = self.exact_control(x.detach())
        generator = (
            self.diffusion(x, best) ** 2 * torch.stack(bends, -1) / 2 + self.drift(x, best) * slope
        ).sum(-1)
        return self.effort(u) + (self.discount * value - generator - self.effort(best)).detach()

    def effort(self, u):
        return u.square().sum(-1) / 2

    def boundary_cost(self, x):
        return self.exact_value(x)

    def slope(self, x):
        with torch.enable_grad():
            y = x.detach().requires_grad_()
            return torch.autograd.grad(self.exact_value(y).sum(), y)[0]


class Layer(hjb.Problem):
    """A strong wind and little noise: V has a layer 1% of the domain thick at the upwind end."""

    def __init__(self):
        super().__init__(hjb.Box([0.0], [1.0]), hjb.Box([-0.5], [0.5]))

    def drift(self, x, u):
        return 1.5 + u

    def diffusion(self, x, u):
        return 0.15

    def running_cost(self, x, u):
        return 1 + 2 * u[:, 0] ** 2

    def boundary_cost(self, x):
        return 0 * x[:, 0]

    def reference(self):
        return references.finite_differences(
            self, torch.linspace(-0.5, 0.5, 401).double()[:, None], nodes=4001
        )


class Ruin(hjb.Problem):
    """Power utility down to zero wealth, where the noise vanishes and V' is infinite."""

    def __init__(self):
        super().__init__(
            hjb.Box([0.0], [10.0]),
            hjb.Box([-math.inf, 0.0], [math.inf, math.inf]),
            0.1,
            maximize=True,
        )
        self.weight = 0.05 / (0.5 * 0.3**2)
        self.share = (0.1 - 0.5 * (0.02 + 0.05 * self.weight / 2)) / 0.5

    def drift(self, x, u):
        return x * (0.02 + 0.05 * u[:, :1]) - u[:, 1:]

    def diffusion(self, x, u):
        return 0.3 * x * u[:, :1]

    def running_cost(self, x, u):
        return 2 * u[:, 1].sqrt()

    def boundary_cost(self, x):
        return self.exact_value(x)

    def exact_value(self, x):
        return 2 * (x[:, 0] / self.share).sqrt()

    def exact_control(self, x):
        return torch.cat([torch.full_like(x, self.weight), self.share * x], dim=1)


class Hollow(hjb.Problem):
    """The quickest way out of a shell in 6d, where leaving by the hole costs more."""

    def __init__(self):
        super().__init__(hjb.Shell(6, 0.5, 1.0), hjb.Reals(6))

    def drift(self, x, u):
        return u

    def diffusion(self, x, u):
        return 0.5

    def running_cost(self, x, u):
        return u.square().sum(-1) / 2

    def boundary_cost(self, x):
        return 0.5 * (x.norm(dim=-1) < 0.75).to(x.dtype)

    def _desirability(self, x):  # exp(-V / σ²) is harmonic
        weight = (math.exp(-2) - 1) / (0.5**-4 - 1)
        return 1 + weight * (x.norm(dim=-1) ** -4 - 1), weight

    def exact_value(self, x):
        return -0.25 * self._desirability(x)[0].log()

    def exact_control(self, x):
        desirability, weight = self._desirability(x)
        return (-weight / (desirability * x.norm(dim=-1) ** 6))[:, None] * x


class Pendulum(Fitted):
    """Noise on the velocity only, a motor that saturates, and a box 100 times longer than wide."""

    def __init__(self):
        super().__init__(hjb.Box([-2.0, -200.0], [2.0, 200.0]), hjb.Box([-0.7], [0.7]), 0.3)

    def drift(self, x, u):
        return torch.stack([x[:, 1] / 100, 100 * (u[:, 0] - torch.sin(x[:, 0]))], dim=-1)

    def diffusion(self, x, u):
        return torch.stack([0 * x[:, 0], 0 * x[:, 0] + 50], dim=-1)

    def exact_value(self, x):
        return 2 - torch.cos(x[:, 0]) + torch.sqrt(1 + (x[:, 1] / 100 + x[:, 0] / 2) ** 2)

    def exact_control(self, x):
        return (-100 * self.slope(x)[:, 1:]).clamp(-0.7, 0.7)


class Allocation(Fitted):
    """Share one unit of effort among three queues, in an L-shaped room."""

    def __init__(self):
        notch = hjb.Box([0.5, 0.5, -1.0], [2.0, 2.0, 2.0])
        super().__init__(hjb.Box([0.0] * 3, [1.0] * 3) - notch, hjb.Simplex(3), 1.0)

    def drift(self, x, u):
        return 0.3 - u

    def diffusion(self, x, u):
        return 0.5 * x.sqrt()

    def exact_value(self, x):
        return (3 * x).logsumexp(-1) / 2 + torch.sin(2 * x[:, 0] * x[:, 1])

    def exact_control(self, x):
        return self.controls.project(self.slope(x))


PROBLEMS = Layer, Ruin, Hollow, Pendulum, Allocation
ENTRIES = [Entry(kind.__name__.lower(), "harder", kind, own_truth) for kind in PROBLEMS]

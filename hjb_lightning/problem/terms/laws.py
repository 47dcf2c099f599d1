"""The law of a jump's size, as weighted nodes: E h(z) ≈ Σₖ chanceₖ h(zₖ).

V may have kinks, which no one rule of a few nodes resolves. So there are many rules, each right on
average, and neighbouring points take different ones. Least squares then average their errors out.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

RULES = 64
NODES = 24  # in a rule for one number. Several numbers take more
FURTHEST = 5.5  # standard scores, beyond which lies a chance of 4e-8
WARP = 2.2  # the score from which nodes thin out
SAMPLES = 1 << 18
MOST_ATOMS = 64


class Law:
    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution
        self.shape = distribution.batch_shape + distribution.event_shape

    def __repr__(self) -> str:
        nodes, chances, _ = self.rules
        mean = torch.einsum("rk,rk...->...", chances, nodes.double()) / len(nodes)
        return f"{type(self.distribution).__name__} of mean {mean.sum().item():.4g}"

    def at(self, x: Tensor, draw: int) -> tuple[Tensor, Tensor]:
        """A rule for each point: its nodes, (batch, k, *shape), and their chances, (batch, k)."""
        nodes, chances, _ = self.rules
        rule = (scrambled(x, draw) * len(nodes)).long()
        nodes = nodes.to(x.device, x.dtype if nodes.is_floating_point() else None)
        return nodes[rule], chances.to(x)[rule]

    @property
    def is_ordered(self) -> bool:
        """Whether the nodes stand for the cells of a line, in order."""
        return self.rules[2]

    @cached_property
    def rules(self) -> tuple[Tensor, Tensor, bool]:
        with torch.random.fork_rng([]), torch.no_grad():
            torch.manual_seed(0)
            samples = self.distribution.sample((SAMPLES,)).cpu()
            if len(samples[:4096].unique(dim=0)) <= MOST_ATOMS:
                return *self._atoms(samples), False
            if self.shape.numel() == 1:
                whole = torch.equal(samples, samples.round())
                return *self._on_a_line(samples.double().flatten().sort().values), not whole
            return *self._sampled(samples), False

    def _density(self, z: Tensor) -> Tensor:
        return self.distribution.log_prob(z).double().reshape(len(z), -1).sum(-1).exp()

    def _atoms(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        atoms = samples.unique(dim=0)
        if self.distribution.has_enumerate_support and not self.distribution.batch_shape:
            every = self.distribution.enumerate_support()  # with those too rare to be drawn
            atoms = every if len(every) <= MOST_ATOMS else atoms
        chances = self._density(atoms)
        return atoms[None], (chances / chances.sum())[None]

    def _on_a_line(self, ordered: Tensor) -> tuple[Tensor, Tensor]:
        """The trapezoid rule in the standard score s, shifted, with z the quantile of Φ(s)."""
        shifts = (torch.arange(RULES, dtype=torch.float64)[:, None] + 0.5) / RULES
        even = (2 * (torch.arange(NODES) + shifts) / NODES - 1) * np.arcsinh(FURTHEST / WARP)
        scores = WARP * even.sinh()
        chances = (-(scores**2) / 2).exp() * even.cosh()
        nodes = self._quantiles(torch.special.ndtr(scores), ordered)
        return nodes.view(RULES, NODES, *self.shape), chances / chances.sum(-1, keepdim=True)

    def _quantiles(self, levels: Tensor, ordered: Tensor) -> Tensor:
        if torch.equal(ordered, ordered.round()):
            return ordered[(levels * SAMPLES).long()]
        with suppress(NotImplementedError):
            return self.distribution.icdf(levels).double()
        # The density, summed between the samples, is far more exact than counting them.
        density = self._density(((ordered[1:] + ordered[:-1]) / 2).view(-1, *self.shape))
        below = (density * ordered.diff()).nan_to_num(0.0, 0.0).cumsum(0) + 1 / SAMPLES
        return torch.tensor(np.interp(levels, below / (below[-1] + 1 / SAMPLES), ordered[1:]))

    def _sampled(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Samples, moved to have the law's mean and covariance. A quadratic V is then exact."""
        pool, count = samples.flatten().view(SAMPLES, -1), max(2 * NODES, 3 * self.shape.numel())
        nodes = pool[: RULES * count].view(RULES, count, -1)
        if not torch.equal(nodes, nodes.round()):  # whole numbers must stay so
            pool, nodes = pool.double(), nodes.double()
            mean, covariance = pool.mean(0), pool.T.cov()
            with suppress(NotImplementedError):
                ratios = (self.distribution.variance.flatten() / covariance.diagonal()).sqrt()
                if ratios.isfinite().all():
                    mean = self.distribution.mean.flatten().double()
                    covariance = covariance * ratios * ratios[:, None]
            nodes = nodes - nodes.mean(1, keepdim=True)
            nodes = mean + nodes @ _power(nodes.mT @ nodes / count, -0.5) @ _power(covariance, 0.5)
            nodes = nodes.clamp(pool.amin(0), pool.amax(0))
        chances = torch.full((RULES, count), 1 / count, dtype=torch.float64)
        return nodes.view(RULES, count, *self.shape), chances


def _power(covariance: Tensor, power: float) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    values = (values**power).where(values > 1e-10 * values[..., -1:], 0.0)
    return vectors * values[..., None, :] @ vectors.mT


def scrambled(x: Tensor, draw: int = 0) -> Tensor:
    """A number in [0, 1) for each point, which looks random but needs no generator."""
    digits = torch.frexp(x.detach().double()).mantissa.abs()
    weights = torch.arange(2, 2 + x.shape[1], dtype=torch.float64, device=x.device).log()
    return (digits @ weights * 1e6 * (2 + draw) ** 0.5).nan_to_num(0.0, 0.0).frac()

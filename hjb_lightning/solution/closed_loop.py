"""Long paths under a learned policy, for the check and for simulation."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.bundle import Networks
from hjb_lightning.paths.rollout import Paths, rollout
from hjb_lightning.paths.scheme import Scheme
from hjb_lightning.paths.step_rules import ScaledStep
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets import Domain

LEG = 25  # steps
NEGLIGIBLE = 1e-3  # a path counts as finished once its discount factor is below this


@dataclass
class ClosedLoop:
    """A solution's networks beside their problem, all in one dtype."""

    equation: Equation
    scales: Scales
    networks: Networks
    domain: Domain  # in float64, for sampling
    training_step: float

    def legs(
        self,
        starts: Tensor,
        step: float,
        max_steps: int,
        generator: Generator,
        negligible: float = NEGLIGIBLE,
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, Paths]]:
        """Consecutive rollouts, each with its paths' indices, times and discounts so far."""
        x, index = starts.to(self.equation.dtype), torch.arange(len(starts))
        time, discount = x.new_zeros(len(x)), x.new_ones(len(x))
        for taken in range(0, max_steps, LEG):
            scheme = Scheme(len(x), min(LEG, max_steps - taken), step_rule=ScaledStep(step))
            draw = scheme.draw_from(x, self.scales.noise_dim, generator).to(x.dtype, x.device)
            with torch.no_grad():
                paths = rollout(
                    self.equation, self.scales, self.networks.admissible_control, scheme, draw
                )
            yield index, time, discount, paths
            time, discount = time + paths.end_time, discount * paths.end_discount
            going = ~paths.exited & (discount >= negligible)
            x, index, time, discount = (part[going] for part in (paths.end, index, time, discount))
            if len(x) == 0:
                return

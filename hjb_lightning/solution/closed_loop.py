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
    ) -> Iterator[tuple[Tensor, Tensor, Paths]]:
        """Consecutive rollouts, each with the indices of its paths and their time so far."""
        x, index = starts.to(self.equation.dtype), torch.arange(len(starts))
        time = x.new_zeros(len(x))
        for taken in range(0, max_steps, LEG):
            scheme = Scheme(len(x), min(LEG, max_steps - taken), step_rule=ScaledStep(step))
            draw = scheme.draw_from(x, self.scales.noise_dim, generator).to(x.dtype, x.device)
            with torch.no_grad():
                paths = rollout(
                    self.equation, self.scales, self.networks.admissible_control, scheme, draw
                )
            yield index, time, paths
            time = time + paths.end_time
            going = ~paths.exited & (torch.exp(-self.equation.discount * time) >= negligible)
            x, index, time = paths.end[going], index[going], time[going]
            if len(x) == 0:
                return

"""V and u beyond a window's edges, where the networks' large weights no longer cancel.

They go on as polynomials along the ray from the nearest point of the window. That is exact for a
quadratic V and a linear u. Where the network is log |V|, it is that which goes on.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_lightning.networks.bundle import Networks
from hjb_lightning.networks.decisions import KINDS, kind_chosen
from hjb_lightning.networks.exponential import ExponentialValue
from hjb_lightning.networks.policy import BranchedControl, GuidedControl
from hjb_lightning.networks.value import Value
from hjb_lightning.problem.hamiltonian import Derivatives
from hjb_lightning.support.waits import sent, surely

BASE = 0.3  # of `Scales.length`: the gap between the points that a polynomial goes through


class Extended(Value):
    """`edges` is (2, d), and infinite where the window has none."""

    def __init__(self, networks: Networks, edges: Tensor) -> None:
        super().__init__()
        self.networks, self.edges, self.learns_size = networks, edges, networks.value.learns_size
        self.open = (
            not edges.is_cpu or bool(edges.isfinite().any())
        ) and networks.blueprint.cancels

    def _along(
        self,
        function: Callable[[Tensor], Tensor],
        x: Tensor,
        degree: int,
        found: Tensor | None = None,
    ) -> Tensor:
        """`found` is the result for the degree 0, if that is at hand."""
        if not self.open:
            return function(x) if found is None else found
        low, high = self.edges.to(x)
        # In one state, ONNX's optimiser turns several clamps of one input into an invalid graph.
        near = low.where(x < low, high.where(x > high, x))
        found = function(near) if found is None else found
        if not degree or (not torch.compiler.is_exporting() and surely((near == x).all())):
            return found
        if torch.compiler.is_exporting() or not x.is_cpu:
            return self._onward(function, x, near, found, degree)
        out = (near != x).any(-1).nonzero()[:, 0]  # few points are, and only those need more
        return found.index_copy(
            0, out, self._onward(function, x[out], near[out], found[out], degree)
        )

    def _onward(
        self,
        function: Callable[[Tensor], Tensor],
        x: Tensor,
        near: Tensor,
        found: Tensor,
        degree: int,
    ) -> Tensor:
        """The polynomial at x, given the function's values at the nearest points of the window."""
        steps = ((x - near) / sent(self.networks.scales.length, x)).abs().amax(-1) / BASE
        back = (x - near) / steps.clamp(min=1e-30)[:, None]
        steps, behind = steps.view(-1, *[1] * (found.ndim - 1)), function(near - back)
        # Newton's backward differences.
        result = found + steps * (found - behind)
        if degree == 2:
            result = result + steps * (steps + 1) / 2 * (
                found - 2 * behind + function(near - 2 * back)
            )
        return result

    def average(self) -> Tensor | float:
        return self.networks.value.average()

    def size(self, x: Tensor) -> Tensor:
        return self.networks.value.size(x)

    def forward(self, x: Tensor) -> Tensor:
        if isinstance(value := self.networks.value, ExponentialValue):
            return value.value_for(self._along(value.exponent, x, 2))
        return self._along(value, x, 2)

    def gradient(self, x: Tensor) -> Tensor:
        if isinstance(value := self.networks.value, ExponentialValue):
            return self(x)[:, None] * self._along(value.exponent_gradient, x, 1)
        return self._along(self.networks.gradient, x, 1)

    def derivatives(self, x: Tensor, diffusion: Tensor) -> Derivatives:
        near = x.clamp(*self.edges.to(x)) if self.open else x
        found = self.networks.value.derivatives(near, diffusion)
        if near is x or not (out := (near != x).any(-1)).any():
            return found
        found.value[out], found.gradient[out] = self(x[out]), self.gradient(x[out])
        return found

    def in_contact(self, x: Tensor) -> Tensor:
        return self._along(self.networks.in_contact, x, 0)

    def decided(self, x: Tensor, on_wall: Tensor) -> tuple[Tensor, Tensor]:
        """The intervention's number or -1, (batch,), and the sizes of all."""
        count, outputs = len(self.networks.scales.interventions), self.networks.decisions
        kind = kind_chosen(nearest := self._along(outputs, x, 0), count, on_wall)
        return kind, self._along(outputs, x, 1, nearest)[:, KINDS + count :]

    def wanted_control(self, x: Tensor) -> Tensor:
        """Before its last projection."""
        policy = self.networks.control
        steady = isinstance(policy, BranchedControl) or policy.margin > 0
        return self._along(policy, x, 0 if steady else 1)

    def gradient_and_wanted_control(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A policy that reads ∇V need not compute it again."""
        gradient, policy = self.gradient(x), self.networks.control
        if self.open or not isinstance(policy, GuidedControl):
            return gradient, self.wanted_control(x)
        return gradient, policy.control_for(policy.output(x, gradient))

    def control(self, x: Tensor) -> Tensor:
        return self.networks.control.controls.project(self.wanted_control(x))

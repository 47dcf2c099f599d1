"""The control problem that a user writes."""

from abc import ABC, abstractmethod

from torch import Tensor

from hjb_lightning.sets import ControlSet, Domain
from hjb_lightning.support import arguments


class Problem(ABC):
    """Minimise E[∫₀^τ e^(-γt) f(X, u) dt + e^(-γτ) g(X_τ)], where dX = b dt + σ dW.

    τ is the first exit from the domain. A subclass writes b, σ, f and g for batches: x is
    (batch, d) and u is (batch, d_u). It may add `exact_value(x)` and `exact_control(x)`, which
    only the error curves read.

    Args:
        domain: Where the state lives.
        controls: The values that the control may take.
        discount: The rate γ ≥ 0.
        maximize: Read both costs as rewards. Results keep that sign.
    """

    def __init__(
        self, domain: Domain, controls: ControlSet, discount: float = 0.0, maximize: bool = False
    ) -> None:
        if not isinstance(domain, Domain):
            raise TypeError(
                "domain must be a Ball, Box, Shell, Ellipsoid or another hjb.Domain, not "
                f"{domain!r}."
            )
        if not isinstance(controls, ControlSet):
            raise TypeError(
                "controls must be Reals, a Ball, Box, Simplex or another hjb.ControlSet, not "
                f"{controls!r}."
            )
        self.domain = domain
        self.controls = controls
        self.discount = arguments.positive("discount", discount, or_zero=True)
        self.maximize = maximize

    @abstractmethod
    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        """b(x, u), (batch, d)."""

    @abstractmethod
    def diffusion(self, x: Tensor, u: Tensor) -> Tensor | float:
        """σ(x, u): a number, (batch, d) for a diagonal, or (batch, d, d_w)."""

    @abstractmethod
    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        """f(x, u), (batch,)."""

    @abstractmethod
    def boundary_cost(self, x: Tensor) -> Tensor:
        """g(x), (batch,). It is called on the boundary only."""

"""The control problem that a user writes."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from hjb_lightning.problem.constraints.impulse import Impulse
from hjb_lightning.problem.constraints.push import Push
from hjb_lightning.problem.constraints.stopping import checked_stopping
from hjb_lightning.problem.constraints.switch import Switch
from hjb_lightning.problem.construction import CALL, Call
from hjb_lightning.problem.extras import Extras, checked_parameters
from hjb_lightning.problem.names import Names
from hjb_lightning.problem.schedule import Event, checked_events
from hjb_lightning.problem.statement import STATEMENT, Statement, checked_region
from hjb_lightning.problem.terms.jumps import Jump, checked_jumps
from hjb_lightning.problem.terms.regimes import Regimes
from hjb_lightning.problem.walls import Exit, Rule, rules
from hjb_lightning.sets import Box, Choices, ControlSet, Domain, VaryingBox
from hjb_lightning.support import arguments

HINTS = "_hjb_look_at"


class Problem(ABC):
    """Minimise E[∫₀^τ e^(-γt) f(X, u) dt + e^(-γτ) g(X_τ)], where dX = b dt + σ dW.

    τ is the first exit from the domain. A subclass writes b, σ, f and g for batches: x is
    (batch, d) and u is (batch, d_u). It may add `exact_value(x)` and `exact_control(x)`, for the
    error curves, the figures and the `learn` diagnostics. A method gets `t`, `regime` or a
    parameter, each (batch,), by naming it as an argument.

    Args:
        domain: Where the state lives.
        controls: The values that the control may take. With None there is no control, and the
            methods may leave u out.
        discount: The rate γ: a number, or a function of x, or of x and u, that gives (batch,). It
            may be negative where V stays finite. By default the subclass's own attribute or method
            `discount`, or else 0.
        maximize: Read both costs as rewards. Results keep that sign. By default the subclass's own
            attribute `maximize`, or else False.
        boundary: What happens at the walls: `Exit`, `Reflect`, `Confine`, or a list of them. The
            first whose `where` holds applies, and the rest of the boundary exits.
        average: Minimise the long-run average cost. V is then known up to a constant.
        horizon: A final time T, at which one pays `terminal_cost(x)`.
        stopping: One may stop and pay `stopping_cost(x)`: at any time if it is True, or else at the
            times that it lists.
        events: An `Event` or a list of them. Those of one time happen in that order.
        jumps: A `Jump` or a list of them.
        interventions: A `Push`, `Impulse` or `Switch`, or a list of them.
        recursive: `drift`, `diffusion` and `running_cost` may name `value`, (batch,), and
            `gradient`, (batch, d), which are V and ∇V at x.
        disturbances: The control set of an opponent, who wants the opposite. Methods get the
            opponent's choice by naming `w`, (batch, d_w).
        regimes: A matrix of switching rates, or a function of x and u that gives (batch, k, k).
        parameters: A range for each name, as in {"price": (0.5, 4.0)}. One fit covers them all.
        region: Where the answer is wanted: a bounded domain, or one point. An unbounded domain
            needs it.
        states: A name for each coordinate of x, for tables, pictures and messages.
        actions: A name for each coordinate of u.
        look_at: Points at which f has a peak or a pit that a search might miss.
    """

    discount: Any
    maximize: bool
    controls: Any  # a ControlSet, or None

    def __init__(
        self,
        domain: Domain,
        controls: ControlSet | None = None,
        discount: float | Callable[..., Tensor] | None = None,
        maximize: bool | None = None,
        *,
        boundary: Rule | Sequence[Rule] = Exit(),  # noqa: B008 (never changed)
        average: bool = False,
        horizon: float | None = None,
        stopping: bool | Sequence[float] = False,
        events: Event | Sequence[Event] | None = None,
        jumps: Jump | Sequence[Jump] | None = None,
        interventions: Push | Impulse | Switch | Sequence[Push | Impulse | Switch] | None = None,
        recursive: bool = False,
        disturbances: ControlSet | None = None,
        regimes: Sequence[Sequence[float]] | Tensor | Callable[..., Tensor] | None = None,
        parameters: dict[str, tuple[float, float]] | None = None,
        region: Domain | Sequence[float] | None = None,
        states: Sequence[str] | None = None,
        actions: Sequence[str] | None = None,
        look_at: Sequence[Sequence[float]] = (),
    ) -> None:
        if not isinstance(domain, Domain):
            raise TypeError(
                "domain must be a Ball, Box, Shell, Ellipsoid or another hjb.Domain, not "
                f"{domain!r}."
            )
        if not isinstance(controls, ControlSet | None):
            raise TypeError(
                "controls must be Reals, a Ball, Box, Simplex or another hjb.ControlSet, not "
                f"{controls!r}."
            )
        if isinstance(controls, Box) and controls.periodic:
            raise ValueError(
                "Only a domain has periodic axes. Give an angle's control plain bounds."
            )
        average = arguments.flag("average", average)
        end = None if horizon is None else arguments.positive("horizon", horizon)
        obstacle = checked_stopping(stopping, end)
        arguments.flag("maximize", maximize, optional=True)
        for name, other in ("horizon", horizon), ("stopping", obstacle), ("parameters", parameters):
            if average and other:
                raise ValueError(f"average=True cannot be combined with {name}. Leave one out.")
        extras = Extras(end, checked_parameters({} if parameters is None else parameters))
        moves = arguments.listed("interventions", interventions, Push, Impulse, Switch)
        if recursive and average:
            raise ValueError("average=True cannot be combined with recursive. Leave one out.")
        for one in moves:
            if isinstance(one, Switch) and regimes is None:
                regimes = [[0.0] * len(one.costs)] * len(one.costs)
        self.domain = domain
        self.controls = controls
        if callable(discount):
            self.discount = discount
        elif discount is not None or not _declares(self, "discount"):
            self.discount = arguments.number("discount", 0.0 if discount is None else discount)
        if maximize is not None or not _declares(self, "maximize"):
            self.maximize = False if maximize is None else maximize
        # Under a name that no subclass has taken for something else.
        vars(self)[HINTS] = [_inside(domain, point) for point in look_at]
        vars(self)[STATEMENT] = Statement(
            rules(boundary),
            average,
            checked_region(domain, region),
            extras,
            obstacle,
            [*([] if regimes is None else [Regimes(regimes)]), *checked_jumps(jumps)],
            names=Names.checked(states, actions, domain.dim, getattr(controls, "dim", 0), extras),
            events=checked_events(events, end),
            interventions=[one.as_clause(f"interventions[{at}]") for at, one in enumerate(moves)],
            recursive=arguments.flag("recursive", recursive),
            disturbances=_opposing(controls, disturbances),
        )
        vars(self)[CALL] = Call(self, inspect.currentframe())

    @abstractmethod
    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        """b(x, u), (batch, d)."""

    @abstractmethod
    def diffusion(self, x: Tensor, u: Tensor) -> Tensor | float:
        """σ(x, u): (batch, d) for a diagonal, or (batch, d, d_w). A constant needs no batch."""

    @abstractmethod
    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        """f(x, u), (batch,)."""

    def boundary_cost(self, x: Tensor) -> Tensor:
        """g(x), (batch,). It is needed if a wall exits, there and where any jumps land outside."""
        raise NotImplementedError


def _opposing(controls: ControlSet | None, disturbances: Any) -> ControlSet | None:
    if disturbances is None:
        return None
    if not isinstance(disturbances, ControlSet):
        raise TypeError(f"disturbances must be a control set such as Reals, not {disturbances!r}.")
    if controls is None:
        raise ValueError(
            "disturbances needs controls. For a worst case alone, make them the controls, and "
            "turn maximize round."
        )
    for one in controls, disturbances:
        if isinstance(one, Choices | VaryingBox):
            raise ValueError(
                f"disturbances cannot be combined with {type(one).__name__}. Give both players a "
                "fixed convex set, such as a Box."
            )
    return disturbances


def _declares(problem: Problem, name: str) -> bool:
    """Without reading it, since a property may need attributes that are not set yet."""
    return name in vars(problem) or hasattr(type(problem), name)


def _inside(domain: Domain, point: Sequence[float]) -> list[float]:
    x = arguments.vector("each point of look_at", point)
    if len(x) != domain.dim or not domain.contains(x[None]).all():
        raise ValueError(f"look_at must list points of {domain!r}, and {x.tolist()} is none.")
    return x.tolist()

"""V(x, t) = Σ cⱼ(t) φⱼ(x): one basis for all times, with coefficients at the nodes of a march."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hjb_lightning.networks.modulation import Quadratics
from hjb_lightning.networks.wide import Operator, applied_to_units, curvatures_of_units
from hjb_lightning.problem.schedule import HAIR

MOST_ORDER = 5  # of the polynomials in time; beyond, backward differences are hardly stable
SPARSE = 3  # states
MOST_PAIRS = 1300  # with more, the quadratic form keeps its squares alone
MOST_PAIRED = 32  # states. With more, it does so beside a pool too: products would fit noise


class Sweep(NamedTuple):
    value: Tensor  # (batch,)
    gradient: Tensor  # by the inputs
    bends: Tensor  # each unit's second derivative, times its coefficient
    form: Tensor  # the coefficients of the products


def lagrange(nodes: list[float]) -> np.ndarray:
    """The matrix from a polynomial's values at the nodes to its coefficients, the lowest first.

    Its variable is s, which is 0 at the first node and 1 at the second.
    """
    shares = (np.array(nodes) - nodes[0]) / (nodes[1] - nodes[0] if len(nodes) > 1 else 1.0)
    return np.linalg.inv(np.vander(shares, increasing=True))


class TimedNetwork(nn.Module):
    """The basis is the inputs, the products of two coordinates, and sigmoid units.

    With one state and parameters, it also has `Quadratics`. None of it reads the time or the
    regime, which choose the coefficients instead. The nodes run backward from the horizon. Step k
    ends at node k, and its polynomial goes through that node and a few before it. At a date there
    are two nodes, for V just after and just before.

    Attributes:
        pinned: Coefficients, (sheets, size), that stand for all times while a march is under way.
    """

    read: Tensor
    units: Tensor
    sizes: Tensor
    times: Tensor
    polynomials_in_time: Tensor
    factors: Tensor
    coefficients: Tensor
    contacts: Tensor
    corrections: Tensor
    decisions: Tensor

    def __init__(
        self,
        dim: int,
        inputs: int,
        clock: int,
        flags: int,
        stopping: bool,
        outputs: int = 0,
        pooled: bool = False,
        parameters: int = 0,
    ) -> None:
        super().__init__()
        self.dim, self.clock, self.flags = dim, clock, flags
        axes = [axis for axis in range(dim - flags) if axis != clock]
        pairs = [(first, second) for first in axes for second in axes if first <= second]
        if len(pairs) > MOST_PAIRS or (pooled and clock > MOST_PAIRED):
            pairs = [(axis, axis) for axis in axes]
        self.register_buffer("factors", torch.tensor(pairs, device="cpu").T, persistent=False)
        self.polynomials, sheets = inputs + len(pairs), max(flags, 1)
        self.family = Quadratics(parameters) if parameters and clock == 1 else None
        self.polynomials += len(self.family or ())
        self.pinned: Tensor | None = None
        # Lightning wants a parameter to optimise. A sweep replaces the buffers whole.
        self.anchor = nn.Parameter(torch.zeros(1))
        self.register_buffer("read", torch.ones(inputs))  # 0 for an input that the basis ignores
        self.register_buffer("units", torch.zeros(0, inputs))
        self.register_buffer("sizes", torch.zeros(0))  # the prior scales of their coefficients
        self.register_buffer("times", torch.tensor([1.0, 0.0]))  # as an input
        # For each step, `lagrange` of its nodes.
        self.register_buffer("polynomials_in_time", torch.zeros(2, MOST_ORDER + 1, MOST_ORDER + 1))
        self.register_buffer("coefficients", torch.zeros(2, sheets, self.polynomials))
        # Of a second function, which is positive where V meets its obstacle.
        self.register_buffer("contacts", torch.zeros(2 * stopping, sheets, self.polynomials))
        # Of what the actor's own network misses at each node: (nodes, sheets · outputs, size).
        self.register_buffer("corrections", torch.zeros(0, 0, 0))
        self.outputs = outputs
        if outputs:  # of `networks.decisions`, in the same layout
            self.register_buffer("decisions", torch.zeros(2, sheets * outputs, self.polynomials))

    def _load_from_state_dict(self, stored: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """The numbers of units and of nodes are those of the stored weights."""
        units, nodes = (len(stored.get(prefix + name, ())) for name in ("units", "times"))
        table = self.coefficients.shape[1], self.polynomials + units
        shapes = {
            "units": (units, len(self.read)),
            "sizes": (units,),
            "times": (nodes,),
            "polynomials_in_time": (nodes, MOST_ORDER + 1, MOST_ORDER + 1),
            "coefficients": (nodes, *table),
            "contacts": (nodes * bool(len(self.contacts)), *table),
        }
        if self.outputs:
            shapes["decisions"] = nodes, self.decisions.shape[1], table[1]
        if (given := stored.get(prefix + "corrections")) is not None and given.ndim == 3:
            shapes["corrections"] = (nodes, given.shape[1], table[1]) if len(given) else (0, 0, 0)
        for name, shape in shapes.items():
            # Only a shape that the file really holds, so that it cannot claim more memory.
            if nodes > 1 and prefix + name in stored and stored[prefix + name].shape == shape:
                setattr(self, name, getattr(self, name).new_empty(shape))
        super()._load_from_state_dict(stored, prefix, *rest)

    @property
    def size(self) -> int:
        """Of the basis."""
        return self.polynomials + len(self.units)

    @property
    def is_line(self) -> bool:
        """Whether the basis reads one coordinate only."""
        return self.factors.shape[1] == 1

    @property
    def is_sparse(self) -> bool:
        """Whether it reads so many states that any points leave wide gaps."""
        return self.clock >= SPARSE  # t comes after the states

    def clear(self) -> None:
        """Drop the units, and the corrections that use them. Until `store`, V must be pinned."""
        self.units, self.sizes = self.units[:0], self.sizes[:0]
        self.corrections = self.corrections[:0, :0, :0]

    def store(self, times: Tensor, orders: list[int], table: Tensor, contacts: Tensor) -> None:
        """The nodes of a march, with the order of the step that ends at each."""
        weights, listed = np.zeros((len(times), MOST_ORDER + 1, MOST_ORDER + 1)), times.tolist()
        for last, order in enumerate(orders):
            nodes = listed[last - order : last + 1][::-1]
            weights[last, : order + 1, : order + 1] = lagrange(nodes)
        self.times, self.polynomials_in_time = times, times.new_tensor(weights)
        self.coefficients = table
        self.contacts = contacts if len(self.contacts) else contacts[:0].clone()

    def sheets(self, y: Tensor) -> Tensor:
        """Each point's regime, or 0."""
        if not self.flags:
            return torch.zeros_like(y[:, 0], dtype=torch.long)
        return y[:, self.dim - self.flags : self.dim].argmax(-1)

    def basis(self, y: Tensor) -> Tensor:
        """φ, (batch, size)."""
        first, second = self.factors
        steps = torch.sigmoid(y @ self.units.T)
        more = [self.family(y)] if self.family else []
        return torch.cat([y * self.read, y[:, first] * y[:, second], *more, steps], dim=1)

    def by_regime(self, y: Tensor, columns: Tensor) -> Tensor:
        """From (batch, functions) to (batch, functions · regimes), with 0 in the other regimes."""
        if not self.flags:
            return columns
        flags = nn.functional.one_hot(self.sheets(y), self.flags)
        return (columns[:, :, None] * flags[:, None]).flatten(1)

    def basis_by_regime(self, y: Tensor) -> Tensor:
        return self.by_regime(y, self.basis(y))

    def applied(self, operator: Operator) -> Tensor:
        """The operator applied to each φ, (batch, size)."""
        y, velocity, state, _, decay, _ = operator
        first, second = self.factors
        pull = velocity - decay[:, None] * y / 2
        noise = state[:, first] * (first == second) if state.ndim == 2 else state[:, first, second]
        products = y[:, first] * pull[:, second] + y[:, second] * pull[:, first] + noise
        linear = (velocity - decay[:, None] * y) * self.read
        more = [self.family.applied(y, velocity, state, decay)] if self.family else []
        on_units = applied_to_units(operator, self.units, self.dim)[0]
        return torch.cat([linear, products, *more, on_units], dim=1)

    def _hair(self) -> Tensor:
        return 1.5 * HAIR * (self.times[0] - self.times[-1])

    def _around(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's rows in a table of nodes and sheets, (batch, k); their weights; and its s.

        The weights are (batch, 2, k): for the value at the point's time, and for the slope.
        """
        # A date belongs to the step that is before it in time.
        t = y[:, self.clock, None]
        step = (t - self._hair() <= self.times).sum(-1).clamp(1, len(self.times) - 1)
        first, length = self.times[step, None], (self.times[step - 1] - self.times[step])[:, None]
        share, back = (t - first) / length, torch.arange(MOST_ORDER + 1, device=y.device)
        powers = torch.cat([share**power for power in range(MOST_ORDER + 1)], dim=1)
        slopes = nn.functional.pad(powers[:, :-1], (1, 0)) * back / length
        weights = torch.stack([powers, slopes], dim=1) @ self.polynomials_in_time[step]
        nodes = (step[:, None] - back).clamp(min=0)
        return nodes * max(self.flags, 1) + self.sheets(y)[:, None], weights, share

    def _coefficients(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """c at each point, and its slope by the time's input."""
        if self.pinned is not None:
            return self.pinned[self.sheets(y)] if self.flags else self.pinned, None
        rows, weights, _ = self._around(y)
        table, rows, few = _in_use(self.coefficients.flatten(0, 1), rows)
        if few:
            spread = weights.new_zeros(len(y), 2, len(table))
            both = spread.scatter_add(2, rows[:, None].expand_as(weights), weights) @ table
        else:
            both = weights @ table[rows]
        return both[:, 0], both[:, 1]

    def _at_nodes(self, y: Tensor, table: Tensor, rows: Tensor) -> Tensor:
        """Σ c φ for each point's rows of the table. One product is quicker than copies of them."""
        table, rows, _ = _in_use(table.flatten(0, 1), rows)
        return (self.basis(y) @ table.T).gather(1, rows)

    def forward(self, y: Tensor) -> Tensor:
        if self.pinned is not None:
            return self._at_nodes(y, self.pinned[None], self.sheets(y)[:, None])
        rows, weights, _ = self._around(y)
        return (weights[:, 0] * self._at_nodes(y, self.coefficients, rows)).sum(-1, keepdim=True)

    def contact(self, y: Tensor) -> Tensor:
        """Positive where V meets its obstacle, (batch,). It is linear in time within a step."""
        rows, share = self._ends(y)
        early, late = self._at_nodes(y, self.contacts, rows).unbind(1)
        return early + share[:, 0] * (late - early)

    def _ends(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The rows of the step's earlier and later node, and the later one's share in a rule."""
        rows, _, share = self._around(y)
        # What holds on a date, where a march starts, says nothing of the moments before.
        later = rows[:, 1:2] // max(self.flags, 1)
        starts = self.polynomials_in_time[later, 1, 0] == 0
        on_date = y[:, self.clock, None] + self._hair() >= self.times[later]
        return rows[:, :2], torch.where(starts, on_date.to(share), share)

    def correction(self, y: Tensor) -> Tensor | float:
        """What to add to the actor's outputs, (batch, outputs)."""
        if not len(self.corrections):
            return 0.0
        rows, weights, _ = self._around(y)
        return (weights[:, :1] @ self._columns(y, self.corrections, rows))[:, 0]

    def decided(self, y: Tensor) -> Tensor:
        """(batch, outputs). Within a step they are those of its nearer end."""
        rows, share = self._ends(y)
        return self._columns(y, self.decisions, rows.gather(1, (share > 0.5).long()))[:, 0]

    def _columns(self, y: Tensor, table: Tensor, rows: Tensor) -> Tensor:
        """As `_at_nodes`, for several functions, (batch, k, functions)."""
        count = table.shape[1] // max(self.flags, 1)
        every = (self.basis(y) @ table.flatten(0, 1).T).unflatten(1, (-1, count))
        return every.gather(1, rows[:, :, None].expand(-1, -1, count))

    def input_gradient(self, y: Tensor) -> Tensor:
        if self.pinned is None or self.flags:
            return self.sweep(y).gradient
        # One set of coefficients can go into the small matrices, which is several times quicker.
        linear, form, outputs = self.pinned[0].tensor_split([len(self.read), self.polynomials])
        form, more = form.tensor_split([self.factors.shape[1]])
        upper = y.new_zeros(len(linear), len(linear)).index_put(tuple(self.factors), form)
        steps = (y @ self.units.T).sigmoid_()
        slopes = steps.addcmul_(steps, steps, value=-1)
        found = (
            linear * self.read + y @ (upper + upper.T) + slopes @ (outputs[:, None] * self.units)
        )
        return found + self.family.gradient_and_square(y, more[None])[0] if self.family else found

    def sweep(self, y: Tensor) -> Sweep:
        basis, (found, ageing), (first, second) = self.basis(y), self._coefficients(y), self.factors
        linear, form, outputs = found.tensor_split([len(self.read), self.polynomials], dim=1)
        form, more = form.tensor_split([len(first)], dim=1)
        steps, axes = basis[:, self.polynomials :], torch.eye(len(self.read)).to(y)
        slopes = outputs * steps * (1 - steps)
        gradient = linear * self.read + slopes @ self.units
        gradient = (
            gradient + (form * y[:, second]) @ axes[first] + (form * y[:, first]) @ axes[second]
        )
        if self.family:
            steeper, square = self.family.gradient_and_square(y, more)
            gradient, form = gradient + steeper, form + square * (second == 0)
        if ageing is not None:
            gradient = gradient + (basis * ageing).sum(-1, keepdim=True) * axes[self.clock]
        return Sweep((basis * found).sum(-1), gradient, slopes * (1 - 2 * steps), form)

    def curvatures(self, sweep: Sweep, directions: Tensor | None, others: Tensor) -> Tensor:
        """The second derivative along m directions of the state, as for `WideNetwork`."""
        first, second = self.factors
        if directions is None:
            squares = (first == second)[:, None] * torch.eye(self.dim).to(others)[first]
            form = 2 * sweep.form @ squares
        else:
            upper = others.new_zeros(len(sweep.form), self.dim, self.dim)
            upper[:, first, second] = sweep.form
            form = upper + upper.mT
        ones = torch.ones_like(self.sizes)
        return curvatures_of_units(sweep.bends, self.units, ones, form, directions, others)


def _in_use(table: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, bool]:
    """The stretch of the table that holds these rows, their places in it, and whether it is short.

    Points along paths come with nearly the same time, so they need few of the nodes.
    """
    if torch.compiler.is_compiling() or not (rows.is_cpu and rows.numel()):
        return table, rows, False
    low, high = map(int, rows.aminmax())
    return table[low : high + 1], rows - low, high - low < 48

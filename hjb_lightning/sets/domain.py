"""What the solver asks of a domain, with defaults that follow from a signed distance."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Generator, Tensor

from hjb_lightning.sets.draws import uniform

MOST_REJECTED_NUMBERS = 50_000_000


class Wall(NamedTuple):
    """A piece of boundary: the zeros of constant + linear·(x - origin) + square·(x - origin)².

    The polynomial is negative inside the domain.
    """

    origin: Tensor
    constant: float
    linear: Tensor
    square: Tensor
    block: tuple[Tensor, Tensor] | None = None  # the bounds of an obstacle whose flat face it is


class Domain(ABC):
    """A region. A subclass writes `bounds` and `signed_distance`; the rest is optional."""

    @abstractmethod
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lowest and the highest corner of a tight box around the set, each (d,)."""

    @abstractmethod
    def signed_distance(self, x: Tensor) -> Tensor:
        """The distance to the boundary, negative inside, (batch,)."""

    if TYPE_CHECKING:  # a subclass may also set it
        dim: int
    else:

        @cached_property
        def dim(self):
            return len(self.bounds()[0])

    def frame(self) -> tuple[Tensor, Tensor]:
        """The center and the half-widths of the bounding box, in float64."""
        low, high = corners(self)
        return (low + high) / 2, (high - low) / 2

    def contains(self, x: Tensor) -> Tensor:
        """Whether each point lies in the closed set, (batch,)."""
        return self.signed_distance(x) <= 0

    def nearest_boundary(self, x: Tensor) -> Tensor:
        """The nearest point of the boundary, by Newton's method on the signed distance."""
        for _ in range(6):
            with torch.enable_grad():
                point = x.detach().requires_grad_()
                distance = self.signed_distance(point)
                (slope,) = torch.autograd.grad(distance.sum(), point)
            length = distance.detach() / slope.square().sum(-1)
            x = x - (length[:, None] * slope).nan_to_num(0.0, 0.0, 0.0)
        return x

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the closed set."""
        return torch.where(self.contains(x)[:, None], x, self.nearest_boundary(x))

    def sample(self, count: int, generator: Generator | None = None) -> Tensor:
        """Uniform points of the set, (count, d), in float64."""
        return self._keep(count, lambda n: self._sample_box(n, generator), self.contains)

    def sample_boundary(self, count: int, generator: Generator | None = None) -> Tensor:
        """Points of the boundary, (count, d), in float64, uniform by area."""
        # A thin band on both sides of the boundary has the same volume over each unit of area.
        band = 0.02 * self.frame()[1].min()
        near = self._keep(
            count,
            lambda n: self._sample_box(n, generator, margin=band),
            lambda x: self.signed_distance(x).abs() < band,
        )
        return self.nearest_boundary(near)

    def __sub__(self, obstacle: "Domain") -> "Domain":
        return Difference(self, obstacle)

    def snap_to_boundary(self, x: Tensor) -> Tensor:
        """Put points that miss the boundary by a rounding error onto it."""
        return self.nearest_boundary(x)

    def share_before_leaving(self, x: Tensor, move: Tensor) -> Tensor:
        """The share of the segment from x to x + move that passes before it leaves, in [0, 1]."""
        return last_true(lambda share: self.contains(x + share[:, None] * move), x[:, 0])

    def share_before_entering(self, x: Tensor, move: Tensor) -> Tensor:
        """The same for a segment that starts outside and enters."""
        return last_true(lambda share: ~self.contains(x + share[:, None] * move), x[:, 0])

    def cut_obstacles(self) -> list["Domain"]:
        return []

    def periods(self) -> Tensor:
        """The period of each axis, or 0."""
        return torch.zeros(self.dim, dtype=torch.float64)

    def wrapped(self, x: Tensor) -> Tensor:
        """With each periodic coordinate between its bounds."""
        return x

    @cached_property
    def has_walls(self) -> bool:
        return True

    def quadric_walls(self) -> list[Wall]:
        """The boundary as quadrics, where it has that form. They become network inputs."""
        return []

    @cached_property
    def log_boundary_area(self) -> float:
        """The logarithm of the boundary's area, which splits samples between two boundaries."""
        half_width = self.frame()[1]
        band = 0.02 * half_width.min()
        points = self._sample_box(200_000, torch.Generator().manual_seed(0), margin=band)
        share = (self.signed_distance(points).abs() < band).double().mean()
        return float((share / (2 * band)).log() + (2 * (half_width + band)).log().sum())

    def _sample_box(
        self, count: int, generator: Generator | None, margin: Tensor | float = 0.0
    ) -> Tensor:
        center, half_width = self.frame()
        return center + (half_width + margin) * (
            2 * uniform(count, self.dim, generator=generator) - 1
        )

    def _keep(
        self, count: int, propose: Callable[[int], Tensor], accept: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Rejection sampling."""
        kept: list[Tensor] = []
        size, tried = 2 * count + 16, 0
        while not kept or sum(map(len, kept)) < count:
            if tried * self.dim > MOST_REJECTED_NUMBERS + 100 * count * self.dim:
                raise ValueError(
                    f"The domain is empty, or nearly: {type(self).__name__} accepted "
                    f"{sum(map(len, kept))} of {tried} random points. Check that no obstacle "
                    "covers it, that signed_distance is negative inside and that bounds is tight. "
                    "In high dimensions, give the class its own sample and sample_boundary."
                )
            points = propose(size)
            kept.append(points[accept(points)])
            tried += size
            size = max(size, min(2 * size, 2_000_000 // self.dim))
        return torch.cat(kept)[:count]


def corners(domain: Domain) -> Tensor:
    """Its bounds in float64, (2, d)."""
    return torch.stack([torch.as_tensor(one, dtype=torch.float64).cpu() for one in domain.bounds()])


def is_bounded(domain: Domain) -> bool:
    return bool(corners(domain).isfinite().all())


def outward_normals(domain: Domain, x: Tensor, length: Tensor) -> Tensor:
    # Exactly on the boundary, a distance may have no slope.
    nudge = 1e-9 * length * torch.arange(1, x.shape[1] + 1, device=x.device).to(x).sin()
    with torch.enable_grad():
        x = (x.detach() + nudge).requires_grad_()
        (slope,) = torch.autograd.grad(domain.signed_distance(x).sum(), x)
    return torch.nn.functional.normalize(slope.nan_to_num(0.0), dim=-1)


def last_true(holds: Callable[[Tensor], Tensor], like: Tensor, halvings: int = 16) -> Tensor:
    """By bisection, the share in [0, 1] at which `holds` turns false; 1 if it holds at 1."""
    with torch.no_grad():
        low, whole = torch.zeros_like(like), torch.ones_like(like)
        for halving in range(1, halvings + 1):
            middle = low + 0.5**halving
            low = torch.where(holds(middle), middle, low)
        return torch.where(holds(whole), whole, low)


class Difference(Domain):
    """A domain with an obstacle cut out: `outer - obstacle`."""

    def __init__(self, outer: Domain, obstacle: Domain) -> None:
        if not isinstance(obstacle, Domain):
            raise TypeError(f"Only a domain can be cut out of a domain, not {obstacle!r}.")
        if outer.dim != obstacle.dim:
            raise ValueError(
                f"The domain has {outer.dim} dimensions and its obstacle {obstacle.dim}. "
                "Give both the same number."
            )
        if obstacle.periods().any() or not obstacle.has_walls:
            raise ValueError(f"An obstacle must have walls and no periodic axis: {obstacle!r}.")
        self.outer, self.obstacle = outer, obstacle

    def __repr__(self) -> str:
        return f"({self.outer!r} - {self.obstacle!r})"

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.outer.bounds()

    def periods(self) -> Tensor:
        return self.outer.periods()

    def wrapped(self, x: Tensor) -> Tensor:
        return self.outer.wrapped(x)

    def signed_distance(self, x: Tensor) -> Tensor:
        x = self.wrapped(x)
        return torch.maximum(self.outer.signed_distance(x), -self.obstacle.signed_distance(x))

    def contains(self, x: Tensor) -> Tensor:
        return self.outer.contains(x) & (self.obstacle.signed_distance(self.wrapped(x)) >= 0)

    def _pieces(self) -> list[Domain]:
        """The outermost set, then each obstacle. Going by pairs would take exponential time."""
        pieces: list[Domain] = [self.outer, self.obstacle]
        while isinstance(first := pieces[0], Difference) and type(first) is Difference:
            pieces[:1] = first.outer, first.obstacle
        return pieces

    def nearest_boundary(self, x: Tensor) -> Tensor:
        """Exact, except outside the domain beside an edge where two boundaries meet."""
        pieces, rows = self._pieces(), torch.arange(len(x))
        size = x.abs().amax(-1).clamp(min=self.frame()[1].nan_to_num(posinf=0.0).max().item())

        def missed(points: Tensor) -> Tensor:
            distance = self.signed_distance(points.flatten(0, 1)).view(len(points), -1)
            return (distance.abs() - 100 * torch.finfo(x.dtype).eps * size).relu()

        candidates = torch.stack([one.nearest_boundary(x) for one in pieces if one.has_walls])
        closest = candidates[(candidates - x).norm(dim=-1).argmin(0), rows]
        edge, hidden = closest.clone(), missed(closest[None])[0] > 0
        if hidden.any():
            edge[hidden] = _onto_edge(pieces, closest[hidden])
        candidates = torch.cat([candidates, edge[None]])
        return candidates[
            ((candidates - x).norm(dim=-1) + 1e6 * missed(candidates)).argmin(0), rows
        ]

    def sample(self, count: int, generator: Generator | None = None) -> Tensor:
        outer, *obstacles = self._pieces()
        return self._keep(
            count,
            lambda size: outer.sample(size, generator),
            lambda x: ~torch.stack([obstacle.contains(x) for obstacle in obstacles]).any(0),
        )

    def _on_pieces(self, count: int, generator: Generator | None) -> Tensor:
        """Uniform points of the pieces' boundaries, also where one hides another."""
        pieces = self._pieces()
        odds = torch.tensor([piece.log_boundary_area for piece in pieces]).softmax(0)
        chosen = torch.multinomial(odds, count, replacement=True, generator=generator)
        points = torch.empty(count, self.dim, dtype=torch.float64)
        for index, number in enumerate(chosen.bincount().tolist()):
            if number:
                points[chosen == index] = pieces[index].sample_boundary(number, generator)
        return points

    def _in_view(self, x: Tensor) -> Tensor:
        center, half_width = self.frame()
        return self.signed_distance(x) <= 1e-12 * (center.abs() + half_width).max()

    def sample_boundary(self, count: int, generator: Generator | None = None) -> Tensor:
        return self._keep(count, lambda size: self._on_pieces(size, generator), self._in_view)

    def snap_to_boundary(self, x: Tensor) -> Tensor:
        on_outer, on_obstacle = self.outer.snap_to_boundary(x), self.obstacle.snap_to_boundary(x)
        if not self.outer.has_walls:
            return on_obstacle
        # Not `frame`, whose trip to the CPU would make the host wait for a device.
        low, high = (torch.as_tensor(side).to(x) for side in self.bounds())
        unit = ((high - low) / 2).nan_to_num(posinf=1.0)
        nearer = ((on_outer - x) / unit).norm(dim=-1) <= ((on_obstacle - x) / unit).norm(
            dim=-1
        ).nan_to_num(torch.inf)
        return torch.where(nearer[:, None], on_outer, on_obstacle)

    def share_before_leaving(self, x: Tensor, move: Tensor) -> Tensor:
        return torch.minimum(
            self.outer.share_before_leaving(x, move), self.obstacle.share_before_entering(x, move)
        )

    def cut_obstacles(self) -> list[Domain]:
        return [*self.outer.cut_obstacles(), self.obstacle]

    def quadric_walls(self) -> list[Wall]:
        walls = self.obstacle.quadric_walls()
        flat = not any(wall.square.any() or wall.block for wall in walls)
        block = self.obstacle.bounds() if flat else None
        flipped = [
            Wall(wall.origin, -wall.constant, -wall.linear, -wall.square, block) for wall in walls
        ]
        return self.outer.quadric_walls() + flipped

    @cached_property
    def log_boundary_area(self) -> float:
        share = self._in_view(self._on_pieces(40_000, torch.Generator().manual_seed(0)))
        areas = torch.tensor([piece.log_boundary_area for piece in self._pieces()])
        return float(areas.logsumexp(0) + share.double().mean().log())


def _onto_edge(pieces: list[Domain], x: Tensor) -> Tensor:
    """Project in turn onto the boundary that each point is on, and onto the one that hides it."""
    beyond = -torch.stack([piece.signed_distance(x) for piece in pieces])
    beyond[0] *= -1
    first, second = beyond.topk(2, dim=0).indices.sort(0).values
    x = x.clone()
    for low, high in torch.stack([first, second], dim=1).unique(dim=0).tolist():
        edge = x[rows := (first == low) & (second == high)]
        for _ in range(30):
            edge = pieces[low].nearest_boundary(pieces[high].nearest_boundary(edge))
        x[rows] = edge
    return x

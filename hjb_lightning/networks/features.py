"""The networks' inputs: the scaled state, and its depth behind each wall of the domain."""

import math

import torch
from torch import Tensor, nn

from hjb_lightning.networks import faces
from hjb_lightning.networks.chart import Chart
from hjb_lightning.networks.pool import Pool
from hjb_lightning.networks.survival import Survival
from hjb_lightning.problem.enrichments import further_inputs
from hjb_lightning.problem.enrichments.enrichment import THIN, Angle, Quadric
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import sample_typical
from hjb_lightning.sets import Domain
from hjb_lightning.sets.domain import Wall

MOST_FLAT_WALLS = 16
UNSTRETCHED = 1e3  # a layer so thick that ψ is the depth itself


class Features(nn.Module):
    """(z, 1, ψ₁(z), …, ψₖ(z)) with z = (x - center) / length.

    ψ = asinh(depth / layer) / asinh(1 / layer) stretches a boundary layer, or a power or
    logarithm of the distance to a wall, into something smooth. The depth is a quadric in z,
    or for the last few walls an angle, a soft maximum or a chance of survival: see `faces`, `Pool`
    and `Survival`. With a chart, x stands for its entries.
    """

    center: Tensor
    length: Tensor
    origin: Tensor
    constant: Tensor
    linear: Tensor
    square: Tensor
    layer: Tensor
    faces: Tensor
    normal: Tensor
    whole: Tensor

    def __init__(
        self,
        dim: int,
        quadrics: int,
        angles: int = 0,
        chart: Chart | None = None,
        normals: tuple[int, ...] = (),
        rounds: bool = False,
        pieces: int = 0,
        survival: tuple[int, ...] = (0,),
    ) -> None:
        super().__init__()
        self.chart = chart
        self.pool = Pool(pieces, dim) if pieces else None
        self.survival = Survival(survival) if survival[0] else None
        self.ladders = [one for one in (self.pool, self.survival) if one]
        self.dim, self.angles = dim, angles
        self.walls = quadrics + angles + sum(map(len, self.ladders))
        self.size = dim + 1 + self.walls
        for name in ("center", "length"):
            self.register_buffer(name, torch.ones(dim))
        for name in ("origin", "linear", "square"):
            self.register_buffer(name, torch.zeros(quadrics, dim))
        self.register_buffer("constant", torch.ones(quadrics))
        self.register_buffer("layer", torch.ones(self.walls))
        self.ridged = bool(normals)
        if normals:  # its shape. The depth then has the term |normal · offset|² too
            self.register_buffer("normal", torch.zeros(normals))
        self.rounds = rounds
        if rounds:  # 1 for each entry that is read as the nearest whole number
            self.register_buffer("whole", torch.zeros(dim))
        if angles:
            self.register_buffer("faces", torch.zeros(angles, 5))

    @classmethod
    def shaped_for(cls, weights: dict[str, Tensor]) -> "Features":
        """To take the stored weights of a solution."""
        quadrics, dim = weights["value.features.origin"].shape
        logarithmic = "value.features.chart.spans" in weights
        chart = Chart(dim, logarithmic) if "value.features.chart.source" in weights else None
        return cls(
            dim,
            quadrics,
            len(weights.get("value.features.faces", ())),
            chart,
            weights["value.features.normal"].shape if "value.features.normal" in weights else (),
            "value.features.whole" in weights,
            len(weights.get("value.features.pool.offsets", ())),
            weights.get("value.features.survival.table", torch.zeros(0)).shape,
        )

    @classmethod
    def of(
        cls,
        domain: Domain,
        scales: Scales,
        layer: float | None,
        least_squares: bool = False,
    ) -> "Features":
        """In float64. The walls' inputs, if there is a layer, and then the enrichments'."""
        center, length, further = scales.center, scales.length, further_inputs(scales)
        quadrics = [one for one in further if isinstance(one, Quadric)]
        walls = domain.quadric_walls() if layer is not None else []
        half_width, chart = domain.frame()[1], Chart.of(domain.periods(), scales)
        timed = walls[-1:] if scales.timed else []
        if chart:
            source, own = chart.source, chart.own
            center, length = center[source].where(own, 0.0), length[source].where(own, 1.0)
            half_width = half_width[source]
            walls, timed = (_charted(some, source, own) for some in (walls, timed))
            quadrics = [
                Quadric(
                    chart(origin[None])[0],
                    linear[source] * own,
                    square[source],
                    None if normal is None else normal[:, source] * own,
                    thickness,
                )
                for origin, linear, square, normal, thickness in quadrics
            ]
        # A box in many dimensions would triple the inputs, for what its coordinates already tell.
        curved = [wall for wall in walls if wall.square.any() or wall.linear.count_nonzero() > 1]
        curved += timed
        walls = curved if len(walls) - len(curved) > MOST_FLAT_WALLS and domain.dim > 3 else walls
        angles = []
        if least_squares and domain.dim == 2 and not chart:
            angles = [faces.face_of(wall, center, length) for wall in walls if wall.block]
            angles = [face for face in angles if _is_in_view(domain, face, center, length)]
            walls = [wall for wall in walls if not wall.block]
        # No thinner on a short face, where no point would fall in it. A cut has no layer.
        layers = [min(1.0, 2 * (layer or 1.0) / math.dist(face[:2], face[2:4])) for face in angles]
        cuts = [one.ends for one in further if isinstance(one, Angle)]
        angles += [faces.face_of_cut(cut, center, length) for cut in cuts]
        normals = [one.normal for one in quadrics if one.normal is not None]
        counts = len(center), len(walls) + len(quadrics), len(angles)
        shape = (counts[1], max(map(len, normals)), len(center)) if normals else ()
        features = cls(
            *counts, chart, shape, len(scales.whole) > 0, len(scales.pieces), scales.survival.shape
        ).double()
        if features.rounds:
            whole = torch.zeros_like(scales.center).index_fill(0, scales.whole.long(), 1.0)
            features.whole.copy_(whole[source] * own if chart else whole)
        if angles:
            features.faces.copy_(torch.stack(angles))
            features.layer[-len(angles) :][: len(layers)] = torch.tensor(layers)
        features.center.copy_(center)
        features.length.copy_(length)
        if features.pool:
            slopes, offsets = scales.pieces[:, :-1], scales.pieces[:, -1]
            typical = sample_typical(domain, 2048, torch.Generator().manual_seed(0))
            z = features.scaled(typical)
            features.pool.spread_over(slopes, offsets, z)
        if features.survival:
            features.survival.table.copy_(scales.survival)
        features.layer[counts[1] + len(angles) :] = UNSTRETCHED
        for index, wall in enumerate(walls):
            # Scaled so that the depth grows to about 1 across the domain.
            reach = (wall.linear.abs() @ half_width * 2).item() + (
                wall.square.abs() * half_width**2
            ).mean().item()
            features.origin[index] = (wall.origin - center) / length
            features.constant[index] = -wall.constant / reach
            features.linear[index] = -wall.linear * length / reach
            features.square[index] = -wall.square * length**2 / reach
            # Around a round obstacle, V varies like a power d of the distance to its center.
            around = wall.constant / reach / domain.dim if wall.constant > 0 else 1.0
            features.layer[index] = min(layer or 1.0, around)
        if timed:  # a kink in the terminal cost wears off like the root of the time left
            features.layer[len(walls) - 1] = THIN / 10 if any(map(torch.any, normals)) else 3 * THIN
        for index, one in enumerate(quadrics, len(walls)):
            features.origin[index], features.constant[index] = (one.origin - center) / length, 0.0
            features.linear[index], features.square[index] = one.linear, one.square
            features.layer[index] = one.layer
            if one.normal is not None:
                features.normal[index, : len(one.normal)] = one.normal
        return features

    def walls_at(self, x: Tensor) -> Tensor:
        """Whether each point of the boundary lies on each wall, (batch, walls)."""
        return self._depth(self.scaled(self.entries(x))).abs() < 1e-6

    def entries(self, x: Tensor) -> Tensor:
        """What the other methods take for a state."""
        return self.chart(x) if self.chart else x

    def scaled(self, x: Tensor) -> Tensor:
        x = x + self.whole * (x.round() - x).detach() if self.rounds else x
        return (x - self.center) / self.length

    def forward(self, x: Tensor) -> Tensor:
        z = self.scaled(x)
        if not self.walls:
            return nn.functional.pad(z, (0, 1), value=1.0)
        depth = self._depth(z)
        stretched = _asinh(depth / self.layer) / _asinh(1 / self.layer)
        return torch.cat([z, torch.ones_like(z[:, :1]), stretched], dim=-1)

    def _depth(self, z: Tensor) -> Tensor:
        offset = z[:, None] - self.origin
        depth = self.constant + ((self.linear + self.square * offset) * offset).sum(-1)
        depth = depth + self._across(offset).square().sum(-1) if self.ridged else depth
        depth = torch.cat([depth, faces.depth(self.faces, z)], dim=1) if self.angles else depth
        return torch.cat([depth, *(one(z) for one in self.ladders)], dim=1)

    def _normals(self) -> Tensor:
        """(quadrics, rank, d). Files of version 3 have one for each, and no such axis."""
        return self.normal.view(len(self.normal), -1, self.dim)

    def _across(self, offset: Tensor) -> Tensor:
        return torch.einsum("bqd,qrd->bqr", offset, self._normals())

    def wall_derivatives(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """∇_z depth, (batch, walls, d), and ψ' and ψ'' by depth, (batch, walls)."""
        z = self.scaled(x)
        depth, normals = self._depth(z), self.linear + 2 * self.square * (z[:, None] - self.origin)
        if self.ridged:
            across = self._across(z[:, None] - self.origin)
            normals = normals + 2 * torch.einsum("bqr,qrd->bqd", across, self._normals())
        if self.angles:
            normals = torch.cat([normals, faces.gradient(self.faces, z)], dim=1)
        for ladder in self.ladders:
            normals = torch.cat([normals, ladder.gradient(z)], dim=1)
        spread = depth.square() + self.layer.square()
        first = spread.rsqrt() / _asinh(1 / self.layer)
        return normals, first, -first * depth / spread

    def depth_curvatures(self, x: Tensor, directions: Tensor | None) -> Tensor:
        """Along directions in z, (batch, m, d), or else along the axes, as (batch, m, walls)."""
        bends = self._wall_curvatures(x, directions)
        for ladder in self.ladders:
            bends = torch.cat([bends, ladder.curvatures(self.scaled(x), directions)], dim=2)
        return bends

    def _wall_curvatures(self, x: Tensor, directions: Tensor | None) -> Tensor:
        if directions is None and not self.angles:
            square = self.square + self._normals().square().sum(1) if self.ridged else self.square
            return 2 * square.T.expand(len(x), -1, -1)
        if directions is None:
            directions = torch.eye(self.dim).to(x).expand(len(x), -1, -1)
        bends = 2 * (directions.square() @ self.square.T)
        if self.ridged:
            across = torch.einsum("bmd,qrd->bmqr", directions, self._normals())
            bends = bends + 2 * across.square().sum(-1)
        if not self.angles:
            return bends
        z = self.scaled(x)
        return torch.cat([bends, faces.curvatures(self.faces, z, directions)], dim=2)


def _charted(walls: list[Wall], source: Tensor, own: Tensor) -> list[Wall]:
    """By a chart's entries, less those across a periodic axis, whose depth is not periodic."""
    walls = [
        Wall(one.origin[source], one.constant, one.linear[source], one.square[source])
        for one in walls
    ]
    return [wall for wall in walls if not (wall.linear.abs() + wall.square.abs())[~own].any()]


def _is_in_view(domain: Domain, face: Tensor, center: Tensor, length: Tensor) -> bool:
    points = face[:2].lerp(face[2:4], torch.linspace(0.001, 0.999, 500).to(face)[:, None])
    return bool((domain.signed_distance(center + length * points) < 1e-9 * length.min()).any())


def _asinh(t: Tensor) -> Tensor:
    if not torch.compiler.is_exporting():
        return torch.asinh(t)
    # Spelt out, since ONNX Runtime has no asinh in float64.
    sign = 1 - 2 * (t < 0).to(t.dtype)
    return sign * torch.log(sign * t + torch.sqrt(t * t + 1))

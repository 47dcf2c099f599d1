"""The distribution μ of start points."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.extras import Product, base_of
from hjb_lightning.problem.window import Window, is_unbounded
from hjb_lightning.sets import Domain
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.sets.draws import directions, uniform


class Starts(ABC):
    @abstractmethod
    def sample(self, domain: Domain, count: int, generator: Generator) -> Tensor:
        """Points inside the domain, (count, d), in float64."""


@dataclass
class Uniform(Starts):
    """Uniform in volume, as in the paper."""

    def sample(self, domain: Domain, count: int, generator: Generator) -> Tensor:
        return domain.sample(count, generator)


@dataclass
class Mixed(Starts):
    """Half uniform in volume, a quarter uniform in radius, and a quarter near the boundary.

    In high dimensions volume alone leaves the middle empty; in low ones it misses thin layers.
    """

    def sample(self, domain: Domain, count: int, generator: Generator) -> Tensor:
        points, quarter = domain.sample(count, generator), count // 4
        if is_unbounded(domain):
            return _in_window(domain, points, generator)
        points[:quarter] = toward_center(domain, points[:quarter], generator)
        if not domain.has_walls:
            return points
        points[quarter : 2 * quarter] = toward_boundary(
            domain, points[quarter : 2 * quarter], generator
        )
        return points


def _in_window(window: Window, points: Tensor, generator: Generator) -> Tensor:
    """An eighth lies between the region and where paths go, and as many near a wall."""
    eighth = len(points) // 8
    if not eighth:
        return points
    share = uniform(eighth, 1, generator=generator) ** 3
    moved = [window.sample_region(eighth, generator).lerp(points[:eighth], share)]
    if window.has_walls:
        walls, left = window.sample_boundary(eighth, generator), _left(window, eighth, generator)
        normals = outward_normals(window, walls, half_width := window.frame()[1])
        moved.append(walls - left * (normals * half_width).norm(dim=-1, keepdim=True) * normals)
    if window.horizon:  # paths spread like the root of the time
        time, start = base_of(window.whole).dim, window.sample_region(3 * eighth, generator)
        later = window.sample_core(3 * eighth, generator)
        spread = (2 * later[:, time, None] / window.horizon).sqrt()
        later[:, :time] = start[:, :time].lerp(later[:, :time], spread)
        moved.append(later.clamp(*window.bounds()))
    near = window.wrapped(torch.cat(moved))
    points[: len(near)] = near.where(window.contains(near)[:, None], points[: len(near)])
    return points


def _left(domain: Domain, count: int, generator: Generator) -> Tensor:
    """Shares of the way to a wall. V could jump unseen within a unit that is finer than them all.

    One state has the finest ladder. With a horizon it is swept, and has units only among points.
    """
    whole = domain.whole if isinstance(domain, Window) else domain
    timed = isinstance(whole, Product) and whole.horizon
    ratio = 3e4 if base_of(whole).dim == 1 and not timed else 300
    return 0.3 * ratio ** -uniform(count, 1, generator=generator)


def toward_center(domain: Domain, x: Tensor, generator: Generator) -> Tensor:
    """Pull each point in by a uniform factor, unless that lands it in a hole."""
    center = domain.frame()[0]
    pulled = center + uniform(len(x), 1, generator=generator) * (x - center)
    return torch.where(domain.contains(pulled)[:, None], pulled, x)


def toward_boundary(domain: Domain, x: Tensor, generator: Generator) -> Tensor:
    """Move each point along a random ray, until at most 30% of its way to the boundary is left."""
    half_width = domain.frame()[1]
    ray = 2.1 * domain.dim**0.5 * half_width * directions(len(x), domain.dim, generator)
    # Random rays would all but miss an obstacle that is small, or in many dimensions.
    obstacles = domain.cut_obstacles()
    for index, obstacle in enumerate(obstacles):
        aimed = slice(2 * index, None, 2 * len(obstacles))
        ray[aimed] = obstacle.sample(len(x[aimed]), generator) - x[aimed]
    left = _left(domain, len(x), generator)
    pushed = domain.wrapped(x + (1 - left) * domain.share_before_leaving(x, ray)[:, None] * ray)
    return torch.where(domain.contains(pushed)[:, None], pushed, x)


def off_the_boundary(domain: Domain, x: Tensor) -> Tensor:
    """Replace the rare point that float32 could round to the outside, where b or σ may be NaN."""
    nudge = 2e-5 * (x - domain.frame()[0])
    safe = domain.contains(torch.cat([x + nudge, x - nudge])).view(2, -1).all(0)
    return torch.where(safe[:, None], x, x[safe.int().argmax()])


def loosened(domain: Domain, x: Tensor, generator: Generator) -> Tensor:
    """Starts on a wall, moved a hair inside. At a corner, a step could not tell the walls apart."""
    on_wall = domain.signed_distance(x) > -1e-9 * domain.frame()[1].min()
    if not on_wall.any():
        return x
    moved = x.lerp(domain.sample(len(x), generator).to(x), 1e-5)
    return moved.where((on_wall & domain.contains(moved))[:, None], x)

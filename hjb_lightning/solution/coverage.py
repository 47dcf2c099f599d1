"""Where a solution's answers hold."""

import torch
from torch import Tensor

from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.sets import Domain

SLACK = 1e-6  # of a point's size, for a point of the boundary that was rounded to float32


@torch.no_grad()
def covered(snapshot: Snapshot, points: Tensor) -> Tensor:
    """In the domain and its region. Around a region of one point, as far as V was learned."""
    outline, points = snapshot.outline, points.detach().to("cpu", torch.float64)
    x = snapshot.domain.wrapped(points[:, : snapshot.domain.dim])
    inside = _within(snapshot.domain, x)
    inside &= _is_whole(snapshot, x)
    if snapshot.region:
        return inside & _within(snapshot.region, x)
    y = outline.coordinates.inward(points)
    return inside & ((y >= outline.edges[0]) & (y <= outline.edges[1])).all(-1)


def limit(snapshot: Snapshot, point: Tensor) -> str:
    """What a point that is not covered lies outside of."""
    x = point[None, : snapshot.domain.dim].detach().to("cpu", torch.float64)
    if not _within(snapshot.domain, x).all():
        return "the domain, where the answers mean nothing"
    if not _is_whole(snapshot, x).all():
        return "the whole numbers that its jumps move between. The answers are those at the nearest"
    return "the region, where the answers are unchecked. Solve with a region that holds it"


def _is_whole(snapshot: Snapshot, x: Tensor) -> Tensor:
    counts = x[:, snapshot.networks.scales.whole.long()]
    return (counts == counts.round()).all(-1)


def _within(domain: Domain, x: Tensor) -> Tensor:
    inside = domain.contains(x)
    if not inside.all():
        near = x[~inside]
        inside[~inside] = domain.signed_distance(near) <= SLACK * near.abs().amax(-1)
    return inside

"""The depth behind a face of an obstacle in the plane, by the angle that the face subtends.

The face's line would run on through the domain, where V has no layer. The angle is harmonic, is π
on the face alone, and turns around each corner as V does.
"""

import math

import torch
from torch import Tensor

from hjb_lightning.sets.domain import Wall


def face_of(wall: Wall, center: Tensor, length: Tensor) -> Tensor:
    """(5,): its two ends in z, with the domain on their left, then where the angle jumps.

    That is so much beyond π, on an arc inside the obstacle.
    """
    assert wall.block
    low, high = ((side - center) / length for side in wall.block)
    outward = -wall.linear
    along = torch.stack([outward[1], -outward[0]])
    middle, half = (low + high + outward * (high - low)) / 2, along * (high - low) / 2
    beyond = ((outward.abs() @ (high - low)) / (2 * half.norm())).clamp(max=1)
    return torch.cat([middle - half, middle + half, beyond[None]])


def face_of_cut(cut: Tensor, center: Tensor, length: Tensor) -> Tensor:
    """The same for a cut. Around its foot, where g jumps, V fans out as the angle does."""
    return torch.nn.functional.pad(((cut - center) / length).flatten(), (0, 1))


def depth(faces: Tensor, z: Tensor) -> Tensor:
    """(batch, faces), from 0 on the face to 1 right behind it."""
    (px, py), (qx, qy) = (offset.unbind(-1) for offset in _offsets(faces, z))
    dot, cross, beyond = px * qx + py * qy, px * qy - py * qx, faces[:, 4]
    # (1 + i·beyond/2)² turns by about `beyond`, with no cosine for an export to lack.
    real, imaginary = 1 - beyond**2 / 4, beyond
    turned = _angle(cross * real - dot * imaginary, dot * real + cross * imaginary)
    return (math.pi - _angle(imaginary, real) - turned) / (2 * math.pi)


def gradient(faces: Tensor, z: Tensor) -> Tensor:
    """Of the depth, (batch, faces, 2)."""
    first, second = (
        offset.flip(-1) * z.new_tensor([-1, 1]) / _square(offset)[..., None]
        for offset in _offsets(faces, z)
    )
    return (first - second) / (2 * math.pi)


def curvatures(faces: Tensor, z: Tensor, directions: Tensor) -> Tensor:
    """The depth's second derivative along directions (batch, m, 2), as (batch, m, faces)."""
    vx, vy = directions[:, :, None].unbind(-1)

    def of_angle(offset: Tensor) -> Tensor:
        px, py = offset[:, None].unbind(-1)
        return -2 * (px * vx + py * vy) * (px * vy - py * vx) / _square(offset)[:, None] ** 2

    first, second = map(of_angle, _offsets(faces, z))
    return (first - second) / (2 * math.pi)


def _offsets(faces: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    return z[:, None] - faces[:, :2], z[:, None] - faces[:, 2:4]


def _square(offset: Tensor) -> Tensor:
    return offset.square().sum(-1) + 1e-24  # finite at the corner itself


def _angle(y: Tensor, x: Tensor) -> Tensor:
    if not torch.compiler.is_exporting():
        return torch.atan2(y, x)
    # Spelt out, since ONNX Runtime has no arctangent in float64: halve it, then take a series.
    for _ in range(8):
        x = x + torch.sqrt(x * x + y * y + 1e-30)
    tangent = y / x
    return 2**8 * tangent * (1 - tangent**2 / 3 + tangent**4 / 5)

"""A point of rest of the best policy, and the linear-quadratic problem around it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.extras import base_of
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.sets import Choices

STARTS, NEWTON_STEPS = 6, 40
GAPS = 1e-4, 0.3  # of the lengths. The wide one gives a curvature to a cost as flat as x⁴
SLOWEST = 1e-3, 1e-6  # of the problem's rate: the least decay that counts as stable, with each gap
STIFF = 10.0  # times the slowest mode's rate
ROUNDING = 1e-9


class Rest(NamedTuple):
    """Near x, V ≈ level + slope·δ + δᵀ·form·δ and u ≈ control - gain·δ, at the state x + δ."""

    x: Tensor
    control: Tensor
    cost: float  # f there
    slope: Tensor
    form: Tensor
    gain: Tensor
    spread: Tensor  # the state's covariance in the long run
    noise_cost: float  # tr(σσᵀ·form)
    decay: float  # the rate of the closed loop's slowest mode
    stiff: Tensor  # the part of ∂b/∂x whose modes die far faster than that
    rate: float  # of the closed loop's fastest other mode
    growth: float  # the largest real part among the modes with the control held still

    @property
    def returns(self) -> bool:
        """Whether the state comes back to x by itself."""
        return self.growth < -SLOWEST[0] * self.decay

    @property
    def law(self) -> Tensor:
        """The table L of u = (x, 1)·L, (states + 1, controls)."""
        return torch.cat([-self.gain.T, (self.control + self.gain @ self.x)[None]])


def may_rest(equation: Equation) -> bool:
    """Whether it is a plain diffusion in all of space, with a constant discount."""
    space, statement, extras = equation.space, equation.statement, equation.extras
    if not is_unbounded(space) or equation.fixed_discount is None or equation.fixed_discount < 0:
        return False
    walled = base_of(equation.stated_domain).has_walls or space.periods().any()
    further = statement.clauses or equation.terms or equation.obstacle or statement.dates
    unusual = equation.recursive or statement.opposing or statement.average
    restricted = isinstance(equation.controls, Choices) or equation.has_varying_bounds
    return not (walled or further or unusual or restricted or extras.parameters or extras.regimes)


def ends_only_at_rest(equation: Equation) -> bool:
    """Whether no discount, horizon or wall keeps the cost finite."""
    return may_rest(equation) and not (equation.fixed_discount or equation.extras.horizon)


def point_of_rest(equation: Equation, scales: Scales) -> Rest | None:
    """The cheapest one that the linearised closed loop holds, with its control inside the set.

    With H = f + p·b, it solves b = 0, ∇ᵤH = 0 and ∇ₓH = γp, by Newton's method from a few starts.
    """
    if not may_rest(equation):
        return None
    system = _Conditions(equation.to(torch.float64), scales)
    found = [system.linearised(point) for point in system.roots()]
    return min(
        filter(None, found), key=lambda rest: round(rest.cost / system.unit, 6), default=None
    )


class _Conditions:
    """A point is (x, u, p), each part in its own unit."""

    def __init__(self, equation: Equation, scales: Scales) -> None:
        self.equation, self.scales, self.states = equation, scales, equation.states
        self.discount, self.unit = equation.fixed_discount or 0.0, scales.value_scale * scales.rate
        length, size = scales.length[: self.states], scales.control_size
        self.sizes = [self.states, len(size) * equation.controlled, self.states]
        self.units = torch.cat([length, size[: self.sizes[1]], scales.value_scale / length])

    def _arguments(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, u, p = (points * self.units).split(self.sizes, dim=1)
        idle = self.scales.control_center.expand(len(x), -1)
        x = torch.nn.functional.pad(x, (0, len(self.scales.center) - self.states))  # at time 0
        return x, u if self.equation.controlled else idle, p

    def slopes(self, points: Tensor) -> Tensor:
        """Of H, by the whole point."""
        with torch.enable_grad():
            x, u, p = self._arguments(points := points.detach().requires_grad_())
            drift = self.equation.drift(x, u)[:, : self.states]
            total = self.equation.running_cost(x, u) + (p * drift).sum(-1)
            return torch.autograd.grad(total.sum() / self.unit, points)[0]

    def roots(self) -> list[Tensor]:
        scales, states, count = self.scales, self.states, len(self.units)
        points = torch.zeros(STARTS, count, dtype=torch.float64)
        points[1:, :states] = (scales.center / scales.length)[:states]  # the first is the origin
        scatter = torch.randn(STARTS - 2, states, generator=torch.Generator().manual_seed(0))
        points[2:, :states] += scatter / states**0.5
        points[:, states:-states] = (scales.control_center / scales.control_size)[: self.sizes[1]]
        fading = torch.zeros(count, count, dtype=torch.float64)
        fading[:states, -states:] = self.discount / scales.rate * torch.eye(states)

        def misses(points: Tensor) -> Tensor:
            return self.slopes(points) - points @ fading.T

        for _ in range(NEWTON_STEPS):
            if (missed := misses(points).nan_to_num(0.0, 0.0, 0.0)).abs().max() < ROUNDING / 100:
                break
            matrices = _differences(misses, points, GAPS[0]).nan_to_num(0.0, 0.0, 0.0)
            step = (torch.linalg.pinv(matrices, rtol=1e-12) @ missed[:, :, None])[:, :, 0]
            points = points - step / step[:, :states].norm(dim=-1, keepdim=True).clamp(min=1)
        sloppy = ROUNDING if self.equation.problem_dtype == torch.float64 else 1e-5
        return list(points[misses(points).abs().amax(-1) < 10 * sloppy])

    def linearised(self, point: Tensor) -> Rest | None:
        equation, scales, states = self.equation, self.scales, self.states
        x, u, p = self._arguments(point[None])
        nudged = u + 1e-3 * scales.control_size * torch.tensor([[-1.0], [1.0]])
        if equation.controlled and not torch.allclose(equation.controls.project(nudged), nudged):
            return None
        columns = equation.diffusion(x, u)[0, :states]
        columns = columns.diag() if columns.ndim == 1 else columns
        length, size, _ = self.units.split(self.sizes)
        noise = (columns / length[:, None]) @ (columns / length[:, None]).T / scales.rate
        for gap, slowest in zip(GAPS, SLOWEST, strict=True):
            second = _differences(self.slopes, point[None], gap)[0]
            try:
                form, gain, loop = _regulator(second, self.sizes, self.discount / scales.rate)
                decay = -torch.linalg.eigvals(loop).real.max().item()
                spread = riccati(loop.T, 0 * loop, noise)
            except torch.linalg.LinAlgError:
                continue
            if decay > slowest and (form.diagonal() > -ROUNDING).all():
                stiff = _stiff_part(plant := second[-states:, :states], STIFF * decay)
                return Rest(
                    x[0, :states],
                    u[0],
                    equation.running_cost(x, u).item(),
                    p[0],
                    scales.value_scale * form / length.outer(length),
                    size[:, None] * gain / length,
                    spread * length.outer(length),
                    self.unit * (noise * form).sum().item(),
                    decay * scales.rate,
                    scales.rate * length[:, None] * stiff / length,
                    scales.rate * torch.linalg.eigvals(loop - stiff).abs().max().item(),
                    scales.rate * torch.linalg.eigvals(plant).real.max().item(),
                )
        return None


def _differences(function: Callable[[Tensor], Tensor], points: Tensor, gap: float) -> Tensor:
    """The Jacobian at each point, (batch, n, n). Functions in NumPy have no second derivative."""
    moves = gap * torch.eye(points.shape[1], dtype=points.dtype)
    ahead, behind = (function((points[:, None] + way).flatten(0, 1)) for way in (moves, -moves))
    return (ahead - behind).view(len(points), len(moves), -1).mT / (2 * gap)


def _regulator(second: Tensor, sizes: list[int], discount: float) -> tuple[Tensor, Tensor, Tensor]:
    """P, K and A - BK, from H's second derivatives, which are [[2Q, 2N, Aᵀ], [2Nᵀ, 2R, Bᵀ], …]."""
    (q, n, _), (_, r, _), (a, b, _) = (rows.split(sizes, dim=1) for rows in second.split(sizes))
    if not second.isfinite().all():
        raise torch.linalg.LinAlgError("H has no curvature there.")
    inverse = torch.cholesky_inverse(torch.linalg.cholesky((r + r.T) / 4))
    direct = inverse @ n.T / 2
    shifted = a - b @ direct - discount / 2 * torch.eye(len(a))
    form = riccati(shifted, b @ inverse @ b.T, (q - n @ direct) / 2)
    gain = inverse @ b.T @ form + direct
    return form, gain, a - b @ gain


def _stiff_part(a: Tensor, rate: float) -> Tensor:
    """A, on its modes that decay faster than this."""
    if torch.linalg.eigvals(a).real.min() > -rate:
        return 0 * a
    identity = torch.eye(len(a))
    return a @ (identity - _sign(a + rate * identity)) / 2


def riccati(a: Tensor, g: Tensor, q: Tensor) -> Tensor:
    """The stabilising P with AᵀP + PA - PGP + Q = 0, from its Hamiltonian matrix's stable modes."""
    sign = _sign(torch.cat([torch.cat([a, -g], 1), torch.cat([-q, -a.T], 1)]))
    left, right = (sign + torch.eye(len(sign))).split(len(a), dim=1)
    # The default driver's last digits differ from call to call.
    form = torch.linalg.lstsq(right, -left, driver="gelsd").solution
    if not (right @ form + left).norm() < 1e-6 * sign.norm():
        raise torch.linalg.LinAlgError("No control makes the system stable.")
    return (form + form.T) / 2


def _sign(matrix: Tensor) -> Tensor:
    """The matrix with each eigenvalue replaced by its real part's sign, by Roberts's iteration."""
    for _ in range(100):
        scaled = matrix * (-torch.linalg.slogdet(matrix).logabsdet / len(matrix)).exp()
        matrix, before = (scaled + torch.linalg.inv(scaled)) / 2, matrix
        if (matrix - before).norm() < 1e-8 * matrix.norm():
            return matrix
    raise torch.linalg.LinAlgError("A mode neither grows nor decays.")

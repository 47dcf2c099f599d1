"""Greedy enrichment: from many random units, pick those that best explain the errors."""

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.units import SMOOTHNESS
from hjb_lightning.networks.wide import WideNetwork
from hjb_lightning.solvers.least_squares.linear_algebra import factor, gram
from hjb_lightning.solvers.least_squares.system import ResidualSystem
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.support.waits import read, sent, surely


@torch.no_grad()
def place_units(
    network: WideNetwork,
    batches: list[ResidualSystem],
    damping: float,
    ranks: Ranks,
    generator: Generator,
    worth: float,
) -> int:
    """Returns how many it placed. The generator must be alike on all ranks."""
    placed, room = network.placed, len(network.fixed) - network.standing
    errors = torch.cat([rows.errors for rows in batches])
    inputs = torch.cat([rows.operator.inputs for rows in batches])
    weights, sizes = _candidates(network, ranks.stack(inputs), ranks.stack(errors), generator)
    present = network.weights()
    units = torch.cat([present, weights])
    others = sizes.new_full((len(present) - placed,), 10.0)
    scaled = torch.cat([others, network.sizes[len(network.rungs) : network.standing], sizes])
    product = errors.new_zeros(len(units) + 1, len(units) + 1)
    for rows in batches:
        columns = network.on_units(rows.operator, units)
        columns = rows.reads.added(columns, lambda y: (y @ units.T).sigmoid_()) * scaled
        product += gram(torch.cat([columns, rows.errors[:, None]], dim=1).T)
    product, count = ranks.sum(product).tril(), ranks.count * len(errors)
    product = product + product.tril(-1).T

    # What the present units can explain is taken out of the errors and of each candidate.
    old = len(present)
    product.diagonal()[:-1].mul_(1 + 1e-13).add_(damping * count / 10)
    if (cholesky := factor(product[:old, :old], 0.0)) is None:
        return 0
    known = torch.linalg.solve_triangular(cholesky, product[:old, old:], upper=False)
    product = product[old:, old:] - known.T @ known
    chosen, gain = greedy(
        product, min(room, max(TUNING.first_placed, placed, 6 * network.dim)), TUNING.chance / count
    )
    if not gain > worth:
        return 0
    network.place(weights[chosen], sizes[chosen])
    return len(chosen)


def greedy(product: Tensor, most: int, least: float) -> tuple[list[int], float]:
    """Forward selection, as Cholesky's method with pivots. The errors are the last column."""
    norms, matches = product.diagonal()[:-1], product[-1, :-1].clone()
    loss = first = product[-1, -1]
    rows, chosen = product.new_zeros(most, len(norms)), []
    going = torch.ones_like(loss, dtype=torch.bool)
    for number in range(most):
        gains = matches.square() / norms
        # Rounding can make one that is all but spanned promise more than there is to explain.
        gain, best = gains.where(gains < loss, 0.0).max(0, keepdim=True)
        if surely(~(going := going & (least * loss < gain))):
            break
        root = norms[best].sqrt()
        known = rows[:number, best][:, 0] @ rows[:number]
        rows[number] = (product[best][0, :-1] - known) / root
        matches = (matches - rows[number] * matches[best] / root).index_fill(0, best, 0.0)
        norms = (norms - rows[number].square()).index_fill(0, best, torch.inf)
        loss = torch.where(going, loss - gain, loss)
        chosen.append(best.where(going, -1))
    before, after, *indices = read(first, loss.sum(), *(index[0] for index in chosen))
    return [int(index) for index in indices if index >= 0], before / after if after > 0 else 0.0


def _odds_of_pairs(network: WideNetwork, z: Tensor, errors: Tensor) -> Tensor:
    """(d²,). A pair of coordinates that matters stands out in the quadratic form or the errors."""
    if network.dim**2 < len(z):  # the rows determine the form
        return network.couplings().abs().pow(1.5).flatten()
    z = z - z.mean(0)
    missed = ((z.T * errors) @ z).fill_diagonal_(0)
    signs = torch.stack([network.couplings(), missed]).abs().flatten(1)
    # Chance alone lifts some of thousands of pairs, so only the clearest count.
    odds = (signs / signs.amax(-1, keepdim=True)) ** 6
    return (odds / odds.sum(-1, keepdim=True)).nan_to_num(0.0).sum(0)


def _candidates(
    network: WideNetwork, y: Tensor, errors: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Their weights and sizes. Each passes through a point, drawn by its error."""
    dim, inputs = network.dim, y.shape[1]
    count = max(TUNING.candidates, TUNING.candidates_per_axis * dim) // 4
    total = 4 * count

    def drawn(odds: Tensor, number: int = count) -> Tensor:
        found = torch.multinomial(odds.cpu() + 1e-300, number, True, generator=generator)
        return found.to(y.device, non_blocking=True)

    axes = sent(torch.eye(inputs), y)
    noise = sent(torch.randn(4, count, inputs, generator=generator), y)
    varying = (y.std(0) > 0).to(y)
    # Along one input; on two coordinates that V couples; beside a learning unit; and anywhere.
    single = axes[drawn(varying)]
    pair = drawn(_odds_of_pairs(network, y[:, :dim], errors))
    double = (axes[pair // dim] + axes[pair % dim]) * (noise[1] if dim < 4 else noise[1].sign())
    hidden, outputs, *_ = network.in_use()
    copied = hidden[drawn(outputs.abs().sqrt())]
    few = sent(torch.rand(count, inputs, generator=generator), y) < 0.5
    weights = (
        torch.stack([single, double, copied, noise[3] * few + single.roll(1, 0)], 1).flatten(0, 1)
        * varying
    )

    if network.ridges:  # V bends along those inputs, and with the time that is left
        weights[3::4] = (
            noise[3] * (torch.arange(inputs, device=y.device) > dim)
            + 0.1 * weights[3::4] / dim**0.5
        )
    number = torch.arange(total, device=y.device)
    plain = (number // 4 % 2 == 0) & weights[:, :dim].any(-1)
    plain[3::4] &= not network.ridges
    weights[plain, dim:] = 0
    if dim == 1:  # which has no pairs
        weights[1::4] = axes[0]
    steepest = min(300.0, 4 + len(y) ** (1 / network.freedom) / 3)  # by the gaps between points
    shares = sent(torch.rand(total, generator=generator), y)
    # In many states that is too gentle for a kink, which may lie along an input or a learning unit.
    sharp = (number % 2 == 0) & (number // 8 % 2 == 0) & (network.freedom > 2)
    slopes = torch.where(sharp, TUNING.steepest**shares, steepest**shares)
    weights *= (slopes / (y[:: len(y) // 512 + 1] @ weights.T).std(0).clamp(min=1e-9))[:, None]
    through = y[drawn(errors.abs() + errors.abs().mean(), total)]
    shifts = sent(torch.randn(total, generator=generator), y)
    weights[:, dim] = shifts - (weights * through).sum(-1)
    sizes = TUNING.unit_output * slopes**-SMOOTHNESS
    # Gentle units of the state alone make up a smooth V to many digits, by cancelling each other.
    return weights, torch.where(
        weights[:, dim + 1 :].any(-1), sizes, sizes + TUNING.gentle_output * slopes**-4
    )

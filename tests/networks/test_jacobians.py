"""Each derivative that is written by hand, against autograd's. No fit is needed."""

import math

import pytest
import torch
from helpers import generator
from kinds import stated

import hjb_lightning as hjb
from hjb_lightning.networks.beyond import Extended
from hjb_lightning.networks.bundle import Blueprint
from hjb_lightning.networks.envelope import SummedEnvelope
from hjb_lightning.networks.value import Value
from hjb_lightning.networks.wide import WideNetwork
from hjb_lightning.problem.inspection import examine, survey
from hjb_lightning.solvers.least_squares.edges import on_edges
from hjb_lightning.solvers.least_squares.stencils import inside
from hjb_lightning.solvers.settings import Critic
from hjb_lightning.solvers.setup import for_sweeps, fresh_networks

inf = math.inf
WIDE = hjb.parts.Wide([3], 4)
PRICED = {
    "drift": lambda self, x, u: -0.1 * x,
    "diffusion": lambda self, x, u: 0.2 * x,
    "running_cost": lambda self, x, u: x[:, 0] + x[:, 0] ** 2,
}
SOURCE = {"running_cost": lambda self, x, u: 1 + 1e3 * (-1e4 * x.square().sum(-1)).exp()}
PAYOFF = {"terminal_cost": lambda self, x: (x[:, 0] - x[:, 1] / 2).relu()}
SQUARE, TWO_REGIMES = hjb.Box([-1, -1], [1, 1]), [[-1, 1], [2, -2]]
# The problem, and what its V must hold for the case to test anything.
CASES = {
    "chart": (
        {"domain": hjb.Box([0, 0], [3, 1], periodic=[0]), "regimes": TWO_REGIMES},
        lambda value: value.features.chart,
    ),
    "envelope": (
        {"domain": hjb.Box([0], [inf]), "region": hjb.Box([1], [2]), "methods": PRICED},
        lambda value: value.envelope.growth.diff(dim=0).any(),
    ),
    "envelope of two prices": (
        {
            "domain": hjb.Box([0, 0], [inf, inf]),
            "region": hjb.Box([1, 1], [2, 2]),
            "methods": PRICED | {"running_cost": lambda self, x, u: x.sum(-1) ** 1.5},
        },
        lambda value: isinstance(value.envelope, SummedEnvelope),
    ),
    "envelope of two products": (
        {
            "domain": hjb.Box([0, 0], [inf, inf]),
            "region": hjb.Box([1, 1], [2, 2]),
            "methods": PRICED | {"running_cost": lambda self, x, u: x.prod(-1) + 1 / x[:, 1]},
        },
        lambda value: value.envelope.terms[:, :2].min() < 0,
    ),
    "corners, with regimes": (
        {"domain": hjb.Box([0, 0, 0], [1, 2, 3]), "regimes": TWO_REGIMES},
        lambda value: value.features.survival,
    ),
    "a distance": (
        {
            "domain": hjb.Reals(3),
            "region": hjb.Ball(3),
            "stopping": True,
            "methods": {"stopping_cost": lambda self, x: -x.cumsum(-1).norm(dim=-1)},
        },
        lambda value: value.features.normal.shape == (1, 3, 3),
    ),
    "modulation by parameters": (
        {"domain": SQUARE, "parameters": {"a": (0, 1), "b": (1, 3)}},
        lambda value: value.network.modulated,
    ),
    "modulation by time, with a kink and a source": (
        {"domain": SQUARE, "horizon": 2.0, "methods": PAYOFF | SOURCE},
        lambda value: value.network.modulated and value.features.ridged,
    ),
    "time, regimes and a parameter": (
        {
            "domain": SQUARE,
            "horizon": 2.0,
            "regimes": TWO_REGIMES,
            "parameters": {"a": (0, 1)},
            "methods": {"terminal_cost": lambda self, x: 0},
        },
        lambda value: value.features.chart,
    ),
    "a pool": (
        {
            "domain": hjb.Reals(3),
            "region": hjb.Ball(3),
            "horizon": 2.0,
            "methods": {"terminal_cost": lambda self, x: x.amax(-1)},
        },
        lambda value: isinstance(value.network, WideNetwork) or value.features.pool,
    ),
    "faces": (
        {"domain": SQUARE - hjb.Box([0, 0], [0.4, 0.3])},
        lambda value: value.features.angles,
    ),
    "average": (
        {"domain": hjb.Ball(2), "average": True, "discount": 0, "boundary": hjb.Reflect()},
        lambda value: value.average_rate,
    ),
    "edges": ({"domain": hjb.Reals(2), "region": SQUARE}, lambda value: True),
}


def built(case, critic=WIDE):
    """The equation, networks with random weights, and points."""
    arguments, holds = CASES[case]
    methods = {"boundary_cost": lambda self, x: 0} if "envelope" not in case else {}
    methods |= arguments.get("methods", {})
    problem = stated(**{"discount": 1.0} | arguments | {"methods": methods})
    equation, scales = examine(problem, torch.float64)
    scales, random = survey(equation, scales), generator()
    if isinstance(critic, hjb.parts.Timed):
        scales = for_sweeps(equation, scales, Critic(network=critic))
    blueprint = Blueprint(critic, WIDE, hjb.parts.Projection(), False)
    networks = fresh_networks(blueprint, equation, scales, scales, random)
    for weight in networks.parameters():
        weight.data += 0.1 * torch.randn(weight.shape, generator=random)
    assert holds(networks.value)
    return equation, networks, equation.space.sample(6, random)


def noise_at(x, states, dense):
    """The extras have none."""
    shape = (len(x), x.shape[1], 3) if dense else x.shape
    diffusion = torch.randn(shape, generator=generator(1), dtype=x.dtype)
    diffusion[:, states:] = 0
    return diffusion


def assert_close(ours, autograds):
    torch.testing.assert_close(ours, autograds, rtol=1e-7, atol=1e-9 * autograds.abs().max().item())


@pytest.mark.parametrize("case", CASES)
def test_derivatives_by_the_state_and_by_the_weights(case):
    equation, networks, x = built(case)
    value, network = networks.value, networks.value.network
    drift, (decay, mass) = x.flip(0).sin(), torch.rand(2, len(x), generator=generator()).to(x)
    assert_close(value.gradient(x), Value.gradient(value, x))
    for dense in False, True:
        diffusion = noise_at(x, equation.states, dense)
        ours = value.derivatives(x, diffusion)
        for found, wanted in zip(ours, Value.derivatives(value, x, diffusion), strict=True):
            assert_close(found, wanted)

        applied = ours.curvatures.sum(-1) / 2 + (drift * ours.gradient).sum(-1)
        applied = applied - decay * ours.value - mass * value.average()
        rows = applied / value.size(x) / value.scale
        assert_close(
            network.jacobian(value.operator(x, drift, diffusion, decay, mass)),
            by_weights(rows, network),
        )


@pytest.mark.parametrize("case", ["time, regimes and a parameter", "a pool"])
def test_the_derivatives_of_a_swept_v(case):
    equation, networks, x = built(case, hjb.parts.Timed())
    value, network, random = networks.value, networks.value.network, generator()
    network.units = torch.randn(4, len(network.read), generator=random).double() * network.read
    network.sizes = torch.ones(4).double()
    table = torch.randn(5, max(network.flags, 1), network.size, generator=random).double()
    network.store(torch.tensor([2, 0.6, 0.1, -0.5, -2]).double(), [0, 1, 2, 3, 2], table, table)
    drift, decay = x.flip(0).sin(), torch.rand(len(x), generator=random).to(x)
    drift[:, equation.states :] = 0
    for dense in False, True:
        diffusion, network.pinned = noise_at(x, equation.states, dense), None
        ours = value.derivatives(x, diffusion)
        for found, wanted in zip(ours, Value.derivatives(value, x, diffusion), strict=True):
            assert_close(found, wanted)

        network.pinned = table[1]
        ours = Value.derivatives(value, x, diffusion)
        wanted = ours.curvatures.sum(-1) / 2 + (drift * ours.gradient).sum(-1)
        wanted = (wanted - decay * (ours.value - value.offset)) / value.scale
        operator = value.operator(x, drift, diffusion, decay, 0 * decay)
        found = network.applied(operator) * table[1, network.sheets(operator.inputs)]
        assert_close(found.sum(-1), wanted)


def by_weights(rows, network):
    """In the order of `in_use`."""
    weights = {weight.data_ptr(): weight for weight in network.parameters()}
    used = [(weights[part.data_ptr()], len(part)) for part in network.in_use()]

    def of_row(row):
        slopes = torch.autograd.grad(
            row, [one for one, _ in used], retain_graph=True, materialize_grads=True
        )
        return torch.cat(
            [slope[:count].flatten() for slope, (_, count) in zip(slopes, used, strict=True)]
        )

    return torch.stack(list(map(of_row, rows)))


def test_the_rows_at_a_windows_edges():
    equation, networks, x = built("edges")
    value, u = networks.value, 0 * x[:, :1]
    inner = inside(equation, value, x, u, x.sin(), torch.ones_like(x))
    own, reads, _ = on_edges(equation, value, networks.control, equation.domain, inner, 0)
    rows, network = own.errors / value.scale, value.network
    found = network.jacobian(value.operator(*own[1:6]))
    assert rows.abs().min() > 0
    assert_close(
        value.on_inputs(reads).added(found, network.jacobian_of_values), by_weights(rows, network)
    )


def test_a_quadratic_v_goes_on_exactly_beyond_a_windows_edges():
    equation, networks, x = built("edges")
    for outputs in networks.value.network.in_use()[1:3]:
        outputs.zero_()
    extended, far = Extended(networks, equation.space.edges), 3 * x
    assert (equation.space.beyond(far) > 0).any()
    assert_close(extended(far), networks.value(far))
    assert_close(extended.gradient(far), Value.gradient(networks.value, far))

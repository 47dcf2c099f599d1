import math

import pytest
import torch
from helpers import (
    Disc,
    generator,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hjb_lightning as hjb
from hjb_lightning.problem.extras import Extras, extended
from hjb_lightning.problem.window import sample_walls
from hjb_lightning.simulate.increments import Bounded, Normal, Signs
from hjb_lightning.simulate.starts import Mixed, toward_center


def ramp(dim):
    return torch.linspace(1, 3, dim, dtype=torch.float64)


DOMAINS = {
    "ball": lambda dim: hjb.Ball(dim, 2.0, center=ramp(dim)),
    "box": lambda dim: hjb.Box(-ramp(dim), 2 * ramp(dim)),
    "shell": lambda dim: hjb.Shell(dim, 0.5, 2.0),
    "ellipsoid": lambda dim: hjb.Ellipsoid(ramp(dim)),
    "box - ball": lambda dim: hjb.Box(-ramp(dim), ramp(dim)) - hjb.Ball(dim, 0.5),
    "ball - box": lambda dim: hjb.Ball(dim, 30.0) - hjb.Box(-ramp(dim), ramp(dim)),
    "own": lambda dim: Disc(min(dim, 3)),
}
CONTROLS = {
    "reals": hjb.Reals,
    "ball": DOMAINS["ball"],
    "box": DOMAINS["box"],
    "half-lines": lambda dim: hjb.Box(ramp(dim), [math.inf] * dim),
    "simplex": hjb.Simplex,
}
seeds, dims = st.integers(0, 1000), st.sampled_from([1, 2, 3, 7, 100])


def is_uniform(values):
    return stats.kstest(values.numpy(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("name", DOMAINS)
@given(dim=dims, seed=seeds)
def test_samples_lie_in_the_domain_and_on_its_boundary(name, dim, seed):
    domain = DOMAINS[name](dim)
    assert domain.contains(domain.sample(50, generator(seed))).all()
    assert domain.contains(Mixed().sample(domain, 50, generator(seed))).all()
    assert domain.signed_distance(domain.sample_boundary(50, generator(seed))).abs().max() < 1e-9


@pytest.mark.parametrize("name", DOMAINS)
@given(dim=dims, seed=seeds)
def test_projection_onto_a_domain_is_idempotent_and_nearest(name, dim, seed):
    domain = DOMAINS[name](dim)
    center, half_width = domain.frame()
    x = (
        center
        + half_width
        * torch.randn(20, domain.dim, generator=generator(seed))
        * torch.logspace(-2, 0.5, 20)[:, None]
    )
    nearest, rivals = domain.project(x), domain.sample_boundary(300, generator(seed))
    assert domain.signed_distance(nearest).max() < 1e-9
    assert torch.allclose(domain.project(nearest), nearest)
    assert ((nearest - x).norm(dim=-1) <= torch.cdist(x, rivals).amin(-1) + 1e-6).all()
    assert torch.allclose(
        (domain.nearest_boundary(x) - x).norm(dim=-1), domain.signed_distance(x).abs(), atol=1e-6
    )


@pytest.mark.parametrize("name", CONTROLS)
@given(dim=dims, seed=seeds)
def test_projection_onto_controls_is_idempotent_and_nearest(name, dim, seed):
    controls = CONTROLS[name](dim)
    u, other = 3 * torch.randn(2, 40, dim, generator=generator(seed), dtype=torch.float64)
    nearest = controls.project(u)
    assert torch.allclose(controls.project(nearest), nearest)
    # In a convex set, nearest means that no other point lies at an acute angle.
    assert (((u - nearest) * (controls.project(other) - nearest)).sum(-1) < 1e-9).all()
    if name == "simplex":
        assert (nearest >= 0).all() and torch.allclose(nearest.sum(-1), torch.ones(40).double())
    elif name != "reals":
        assert controls.signed_distance(nearest).max() < 1e-12


@pytest.mark.parametrize("name", DOMAINS)
@given(dim=dims, seed=seeds)
def test_a_segment_is_cut_at_the_boundary(name, dim, seed):
    domain = DOMAINS[name](dim)
    x = domain.sample(40, generator(seed))
    move = domain.frame()[1] * torch.randn(x.shape, generator=generator(seed + 1))
    share = domain.share_before_leaving(x, move)
    distance = domain.signed_distance(x + share[:, None] * move)
    assert (distance < 1e-9).all() and (distance[share < 1] > -1e-3).all()


@pytest.mark.parametrize("dim", [1, 3, 100])
def test_volume_samples_are_uniform(dim):
    count = 3000
    ball, shell = (
        hjb.Ball(dim, 2.0).sample(count, generator()),
        hjb.Shell(dim, 1.98, 2.0).sample(count, generator()),
    )
    assert is_uniform((ball.norm(dim=-1) / 2) ** dim)
    assert is_uniform(((shell.norm(dim=-1) / 2) ** dim - 0.99**dim) / (1 - 0.99**dim))
    assert is_uniform(
        (hjb.Ellipsoid(ramp(dim)).sample(count, generator()) / ramp(dim)).norm(dim=-1) ** dim
    )
    assert is_uniform((DOMAINS["box"](dim).sample(count, generator()) / ramp(dim) + 1)[:, -1] / 3)
    cut = (hjb.Ball(dim) - hjb.Box([0.0] + [-2.0] * (dim - 1), [2.0] * dim)).sample(
        count, generator()
    )
    assert (cut[:, 0] < 0).all() and is_uniform(cut.norm(dim=-1) ** dim)


@pytest.mark.parametrize("domain", [hjb.Ball(3), hjb.Ball(100), Disc(3)])
def test_a_spheres_coordinate_follows_its_beta_law(domain):
    half, coordinate = (domain.dim - 1) / 2, domain.sample_boundary(3000, generator())[:, 0]
    assert stats.kstest((coordinate.numpy() + 1) / 2, stats.beta(half, half).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("domain", "is_counted", "share"),
    [
        (hjb.Box([0, 0], [1, 4]), lambda x: (x[:, 1] == 0) | (x[:, 1] == 4), 0.2),
        (hjb.Box([0], [1]), lambda x: x[:, 0] == 0, 0.5),
        (hjb.Shell(3, 1, 2), lambda x: x.norm(dim=-1) < 1.5, 0.2),
        (hjb.Shell(100, 0.99, 1), lambda x: x.norm(dim=-1) < 0.995, 1 / (1 + 0.99**-99)),
        (
            hjb.Box([-2, -2], [2, 2]) - hjb.Ball(2),
            lambda x: x.norm(dim=-1) < 1.5,
            math.pi / (8 + math.pi),
        ),
        (
            hjb.Box([0, 0], [2, 2]) - hjb.Ball(2),
            lambda x: (x > 0).all(-1) & (x < 2).all(-1),
            math.pi / (12 + math.pi),
        ),
        (hjb.Ellipsoid([1, 100]), lambda x: x[:, 1].abs() < 25, 0.25),
    ],
)
def test_boundary_samples_follow_area(domain, is_counted, share):
    counted = int(is_counted(domain.sample_boundary(4000, generator())).sum())
    assert stats.binomtest(counted, 4000, share).pvalue > 1e-3


def test_pulled_starts_are_uniform_in_radius():
    ball = hjb.Ball(50)
    assert is_uniform(
        toward_center(ball, ball.sample_boundary(3000, generator()), generator(1)).norm(dim=-1)
    )


@pytest.mark.parametrize(("law", "fourth_moment"), [(Normal(), 3), (Bounded(), 3), (Signs(), 1)])
def test_increments_have_their_moments(law, fourth_moment):
    sample = law.sample((200_000,), generator())
    moments = [(sample**power).mean().item() for power in (1, 2, 3, 4)]
    assert moments == pytest.approx([0, 1, 0, fourth_moment], abs=0.05)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: hjb.Box([0, 1], [1, 1]), "empty"),
        (lambda: hjb.Shell(2, 2, 1), "empty"),
        (lambda: hjb.Ball(0), "dim"),
        (lambda: hjb.Ball(10**9), "limit"),
        (lambda: hjb.Ball(2, center=[1]), "center"),
        (lambda: hjb.Ball(2) - hjb.Ball(3), "dimensions"),
        (lambda: hjb.Ellipsoid([1, math.nan]), "finite"),
    ],
)
def test_bad_sets_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize("horizon", [None, 1.0])
@pytest.mark.parametrize("unit", [1e-6, 40, 1e6])
def test_every_wall_gets_points_whatever_the_units(unit, horizon):
    box = hjb.Box([0, 0], [unit, 1])
    x = sample_walls(extended(box, Extras(horizon)), 2000, generator())[:, :2]
    shares = [(x == side).double().mean(0) for side in box.bounds()]
    assert torch.stack(shares).min() > 0.04 and box.contains(x).all()

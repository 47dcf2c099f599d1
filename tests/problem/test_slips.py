"""Slips in writing a problem that could pass for something else, and the words that name them."""

import math
import warnings

import numpy as np
import pytest
import torch
from helpers import quick_solve
from kinds import LINE, stated

import hjb_lightning as hjb
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.placement import OnDevice
from hjb_lightning.problem.policies import following

ONE, FREE = hjb.Reals(1), {"boundary_cost": lambda self, x: 0}


def with_method(name, function, **arguments):
    methods = FREE | {"terminal_cost": lambda self, x: 0, name: staticmethod(function)}
    return stated(controls=ONE, methods=methods, **arguments)


def with_arguments(controls=ONE, **arguments):
    return stated(controls=controls, methods=FREE, **{"discount": 1.0} | arguments)


def own_domain(function):
    methods = {
        "bounds": lambda self: (torch.zeros(1), torch.ones(1)),
        "signed_distance": lambda self, x: (function(x) - 0.5).abs() - 0.5 + 0 * x[:, 0],
    }
    return stated(type("Own", (hjb.Domain,), methods)(), methods=FREE)


def rates(first):
    return (1 + first).reshape(-1, 1, 1).squeeze(0) * torch.tensor([[-1.0, 1], [1, -1]]).to(first)


# Each takes a function of x that gives its first coordinate, rightly or not.
PLACES = {
    "drift": lambda of: with_method("drift", lambda x, u: u + of(x)[:, None]),
    "diffusion": lambda of: with_method("diffusion", lambda x, u: 1 + of(x)),
    "running_cost": lambda of: with_method("running_cost", lambda x, u: of(x) + u[:, 0] ** 2),
    "boundary_cost": lambda of: with_method("boundary_cost", of),
    "terminal_cost": lambda of: with_method("terminal_cost", of, horizon=1.0),
    "stopping_cost": lambda of: with_method("stopping_cost", lambda x: of(x) > 0.9, stopping=True),
    "exact_value": lambda of: with_method("exact_value", of),
    "discount": lambda of: with_arguments(discount=lambda x: 1 + of(x)),
    "regimes": lambda of: with_arguments(regimes=lambda x: rates(of(x))),
    r"\.where": lambda of: with_arguments(boundary=hjb.Reflect(lambda x: of(x) > 0.5)),
    r"\.cost": lambda of: with_arguments(boundary=hjb.Reflect(cost=of)),
    r"\.direction": lambda of: with_arguments(boundary=hjb.Reflect(None, lambda x: 0.5 - of(x))),
    "VaryingBox": lambda of: with_arguments(hjb.VaryingBox(1, lambda x: (0, 1 + of(x)))),
    "policy": lambda of: following(with_arguments(), of),
    "signed_distance": own_domain,
}


@pytest.mark.parametrize("name", PLACES)
def test_the_first_point_in_place_of_the_first_coordinate(name):
    examine(PLACES[name](lambda x: x[:, 0]))
    with pytest.raises(ValueError, match=rf"{name}.* another batch.*x\[:, 0\]"):
        examine(PLACES[name](lambda x: x[0]))


@pytest.mark.parametrize("name", PLACES)
def test_a_change_in_place_is_blamed_on_its_own_function(name):
    with pytest.raises(ValueError, match=rf"{name}.* in place"):
        examine(PLACES[name](lambda x: x.mul_(0.99)[:, 0]))


def test_the_first_time_in_place_of_each_points_own():
    with pytest.raises(ValueError, match=r"running_cost.*another batch"):
        examine(with_method("running_cost", lambda x, u, t: 1e3 + t[0] + u[:, 0] ** 2, horizon=1))


def test_a_projection_that_reads_the_first_control():
    methods = {"dim": 1, "project": lambda self, u: u - (u[0] - 1).relu()}
    with pytest.raises(ValueError, match=r"Own\.project.*another batch"):
        examine(with_arguments(type("Own", (hjb.ControlSet,), methods)()))


@pytest.mark.parametrize("name", ["maximize", "average", "stopping"])
@pytest.mark.parametrize("value", ["false", [False, True], 2, np.array([True])])
def test_a_switch_takes_no_text_or_list(name, value):
    with pytest.raises(TypeError, match=f"{name} must be True or False"):
        stated(**{name: value})


def test_other_places_of_a_switch():
    with pytest.raises(TypeError, match="maximize must be True or False"):
        examine(stated(methods=FREE | {"maximize": "no"}))
    for name in "normalize", "check":
        with pytest.raises(TypeError, match=f"{name} must be True or False"):
            quick_solve(with_arguments(), **{name: "false"})


@pytest.mark.parametrize("true", [np.True_, 1, torch.tensor(True)])
def test_a_switch_may_come_from_an_array(true):
    equation, scales = examine(stated(average=true, maximize=true, boundary=hjb.Reflect()))
    assert scales.average is True and equation.sign == -1


def test_a_parameter_that_nothing_reads():
    ranges = {"price": (1, 2), "cap": (1, 2), "spare": (1, 2)}
    controls = hjb.VaryingBox(1, lambda x, cap: (0, cap))
    problem = with_arguments(controls, parameters=ranges, discount=lambda x, price: price)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hjb.ActorCritic(problem).prepare()
    assert [str(one.message)[:30] for one in caught] == ["The parameter spare is ignored"]


def test_a_message_tells_time_from_the_state_and_invents_no_control():
    methods = FREE | {"running_cost": lambda self, x: math.nan, "terminal_cost": lambda self, x: 0}
    with pytest.raises(ValueError, match=r"at x = \[[\d.]+\], t = [\d.]+\. .* the domain\.$"):
        examine(stated(horizon=1.0, methods=methods))


def test_stopping_in_too_many_dimensions_names_the_limit():
    methods = FREE | {"stopping_cost": lambda self, x: 1}
    with pytest.raises(ValueError, match="up to 128 dimensions, and this problem has 129"):
        quick_solve(stated(hjb.Ball(129), stopping=True, methods=methods))


def test_a_full_device_is_no_fault_of_a_function(caplog):
    def exhausting(x):
        raise torch.OutOfMemoryError

    with pytest.raises(torch.OutOfMemoryError):
        OnDevice("drift", exhausting, exhausting)(LINE.sample(2).to("meta"))
    assert not caplog.text

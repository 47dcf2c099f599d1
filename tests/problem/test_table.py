"""The table that searches read in place of V."""

import pytest
import torch

import hjb_lightning as hjb
from hjb_lightning.problem.table import tabulated

X = torch.linspace(-1, 2, 77, dtype=torch.float64)[:, None]


def value(x):
    return (3 * x[:, 0]).sin() + x[:, 1:].sum(-1)


def test_it_gives_v_and_two_derivatives_up_to_both_ends():
    x = torch.cat([X, 0 * X + 0.5], dim=1)
    table = tabulated(value, hjb.Box([-1, 0], [2, 1]), 1, x[30:40])
    found = table(y := x.clone().requires_grad_())
    (slope,) = torch.autograd.grad(found.sum(), y, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), y)
    assert table is not value and (found - value(x)).abs().max() < 1e-9
    assert (slope[:, :1] - 3 * (3 * X).cos()).abs().max() < 1e-6
    assert (bend[:, :1] + 9 * (3 * X).sin()).abs().max() < 1e-3


@pytest.mark.parametrize(("states", "second"), [(2, 0 * X), (1, X)], ids=["states", "times"])
def test_it_is_v_itself_where_more_than_one_state_varies(states, second):
    x = torch.cat([X, second], dim=1)
    assert tabulated(value, hjb.Box([-1, -1], [2, 2]), states, x) is value


def test_a_table_of_two_states_keeps_them_apart():
    def twisted(x):
        return (2 * x[:, 0]).sin() * (x[:, 1] / 10).exp() + x[:, 2]

    x = torch.cat([X, 10 * X.flip(0) ** 2, 0 * X + 0.5], dim=1)
    table = tabulated(twisted, hjb.Box([-1, 0, 0], [2, 40, 1]), 2, x[30:40], most=2)
    assert table is not twisted and (table(x) - twisted(x)).abs().max() < 1e-4

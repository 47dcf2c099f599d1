"""States that take whole numbers only, such as an inventory or a queue's length."""

import torch
from torch import Tensor

from hjb_lightning.problem.constraints.impulse import Impulses
from hjb_lightning.problem.constraints.push import Pushing
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.terms.jumps import Jumps


def whole_axes(equation: Equation, x: Tensor, u: Tensor) -> list[int]:
    """Those that have no drift and no noise, and move only from whole numbers to others.

    V is then needed at those alone. Between them it may jump, as beside a wall.
    """
    states, stated = equation.states, equation.stated(x)
    still = ~(equation.drift(x, u).any(0) | variances(equation.diffusion(x, u)).any(0))[:states]
    stated = torch.cat(
        [stated[:, :states].round().where(still, stated[:, :states]), x[:, states:]], 1
    )
    targets = [stated[:, :states]]
    for name, clause in equation.statement.owners.items():
        if isinstance(clause, Jumps | Impulses | Pushing) and name.endswith((".to", ".direction")):
            found = equation.evaluate_stated(name, stated, *clause.example(x, u))
            still &= (
                ~found.any(0) if isinstance(clause, Pushing) else (found == found.round()).all(0)
            )
            targets += [found] * (not isinstance(clause, Pushing))
    moves = (torch.stack(targets) != targets[0]).any(0).any(0)
    for name in equation.statement.event_functions:
        if name.endswith(".to"):
            still &= ((found := equation.evaluate_stated(name, stated)) == found.round()).all(0)
    return (still & moves).nonzero()[:, 0].tolist()

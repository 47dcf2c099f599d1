"""Fit the contact set to the critic's rows."""

import torch

from hjb_lightning.networks.contact import ContactSet
from hjb_lightning.solvers.least_squares.linear_algebra import factor, gram, solved
from hjb_lightning.solvers.least_squares.offers import RIDGE
from hjb_lightning.solvers.least_squares.system import ResidualSystem
from hjb_lightning.solvers.ranks import Ranks


@torch.no_grad()
def fit_contact_set(rule: ContactSet, rows: ResidualSystem, ranks: Ranks, length: float) -> None:
    """The shorter steps at a run's end average the rule over several batches."""
    assert rows.verdicts
    basis = rule.basis(rows.operator.inputs[: rows.inside])
    target = torch.where(
        (rows.verdicts.wins & (rows.verdicts.best.kind < 0))[: rows.inside], 1.0, -1.0
    ).to(basis)
    cholesky = factor(ranks.sum(gram(basis.T)), RIDGE * len(basis) * ranks.count)
    if cholesky is not None:
        fitted = solved(cholesky, ranks.sum(basis.T @ target[:, None]))[:, 0]
        rule.last[: basis.shape[1]].lerp_(fitted, length)

"""Huber's loss, so that a few wild points cannot wreck a fit."""

from torch import Tensor


def huber_loss(errors: Tensor, limit: Tensor) -> Tensor:
    """e² up to the limit, and linear beyond."""
    capped = errors.detach().clamp(-limit, limit)
    return capped * (2 * errors - capped)


def huber_weights(sizes: Tensor, limit: Tensor) -> Tensor:
    """√min(1, limit / size). Least squares on rows with these weights have that loss's gradient."""
    return (limit / sizes).nan_to_num(1.0).clamp(1e-12, 1).sqrt()

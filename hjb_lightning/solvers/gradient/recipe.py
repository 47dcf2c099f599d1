"""The settings for gradient steps, which complete any parts that a user names."""

from typing import Any

from hjb_lightning.networks.architectures import Gated
from hjb_lightning.networks.policy import Projection
from hjb_lightning.problem.scales import Scales
from hjb_lightning.solvers.gradient.actor_losses import HamiltonianDescent
from hjb_lightning.solvers.gradient.critic_losses import ItoTD
from hjb_lightning.solvers.gradient.optimizers import Soap


def gradient_iterations(scales: Scales, effort: float) -> int:
    # In few dimensions iterations are cheap, and the solutions have sharper features.
    dim = len(scales.center)
    iterations = 3600 if dim <= 3 else 2500 if dim <= 12 else 2000 if dim <= 30 else 3000
    return round(effort * iterations)


def gradient_parts(scales: Scales, thinnest_layer: float) -> tuple[dict[str, Any], dict[str, Any]]:
    dim = len(scales.center)
    # The residual at a point pins down V's derivatives. In a thin layer it would drown the rest.
    residual_weight = min(20.0, max(1.0, 20 * (thinnest_layer / 0.2) ** 2))
    decay = 2.0
    if dim <= 3:  # layers, corners and obstacles want depth, and long paths to carry them inward
        paths, steps, rate = 80, 6, 0.02
        value = policy = Gated([32, 32, 32], gain=3.0)
    elif dim <= 30:
        smooth = residual_weight == 20
        paths, steps, rate = (160, 2, 0.04) if smooth else (112, 4, 0.03)
        if smooth and dim <= 16:  # the shape is found early, and the rest of the run removes jitter
            decay = 3.5
        # A quadratic form takes d plain products. With few to spare, some seeds never find it.
        value = Gated([64, 48] if dim <= 16 else [4 * dim, 32])
        policy = Gated([64, 48], gain=1.0 if smooth else 2.0)
    else:  # most paths exit at once, and a quadratic form alone takes d products
        paths, steps, rate = 256, 2, 0.03
        value, policy = Gated([min(2 * dim, 160), 16]), Gated([64])
    for_critic = {
        "paths": paths,
        "steps": steps,
        "network": value,
        "optimizer": Soap(rate, decay=decay),
        "loss": ItoTD(residual_weight=float(f"{residual_weight:.2g}")),
        "gradient_network": False,
    }
    # The actor starts slowly, since it would otherwise chase a V that means nothing yet.
    for_actor = {
        "paths": 256,
        "steps": 1,
        "network": policy,
        "optimizer": Soap(warm_up=150),
        "loss": HamiltonianDescent(),
        "head": Projection(),
    }
    return for_critic, for_actor

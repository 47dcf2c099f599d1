"""The precisions that this method can use: the loss is a small difference of large terms."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

PRECISIONS = {"32": "float32", "32-true": "float32", "64": "float64", "64-true": "float64"}


def precision_for(flag: Any) -> str | None:
    if flag is not None and str(flag) not in PRECISIONS:
        raise ValueError(
            f"precision {flag} is refused: the loss is a small difference of second "
            "derivatives, which half precision's three digits cannot hold. Use 32-true or 64-true."
        )
    return PRECISIONS.get(str(flag))


def refuse_apple_gpu(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError(
            "Apple's GPU has no float64, which this method needs. Set the trainer's accelerator "
            "to cpu."
        )


@contextmanager
def whole_products() -> Iterator[None]:
    """Matrix products with all of float32's digits, even if the process allows TF32 or bfloat16."""
    backends: list[Any] = []
    if hasattr(torch.backends.mkldnn, "matmul"):  # since torch 2.9 each has a setting of its own
        backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]
    each, overall = [backend.fp32_precision for backend in backends], "highest"
    with suppress(RuntimeError):  # torch will not say once the backends were set one by one
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, each, strict=True):
            backend.fp32_precision = precision

"""Lightning's names for precisions, and the two that this method can use."""

from typing import Any

PRECISIONS = {"32": "float32", "32-true": "float32", "64": "float64", "64-true": "float64"}


def precision_for(flag: Any) -> str | None:
    if flag is not None and str(flag) not in PRECISIONS:
        raise ValueError(
            f"precision {flag} is refused: the loss is a small difference of second "
            "derivatives, which half precision's three digits cannot hold. Use 32-true or 64-true."
        )
    return PRECISIONS.get(str(flag))

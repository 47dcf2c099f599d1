"""What a store will never take, as opposed to what it cannot take just now."""

import re
from collections.abc import Callable

from hjb_lightning.tracking import store

# Statuses that blame a request's content. Any other may pass: a token is renewed, a busy server
# recovers, and a proxy says 404 while the server behind it restarts.
OF_CONTENT = 400, 413, 414, 422


def is_refusal(error: Exception) -> bool:
    """Whether the same request would fail again, however long it waits."""
    from mlflow.exceptions import MlflowException

    if isinstance(error, MlflowException):
        status = error.get_http_status_code()
    else:
        status = getattr(getattr(error, "response", None), "status_code", 0)
    return status in OF_CONTENT


def reason(error: Exception) -> str:
    return store.shown(str(error).splitlines()[0])[:200] if str(error) else type(error).__name__


def allowed_name(name: str) -> str:
    """With an underscore for each sign that MLflow forbids."""
    return re.sub(r"[^\w/. :-]", "_", name)


def sift(keys: list[str], send: Callable[[list[str]], None]) -> dict[str, Exception]:
    """Send what is under these keys, in halves if need be. Returns those that were refused."""
    try:
        send(keys)
    except Exception as error:
        if not is_refusal(error):
            raise
        if len(keys) == 1:
            return {keys[0]: error}
        return sift(keys[: len(keys) // 2], send) | sift(keys[len(keys) // 2 :], send)
    return {}

"""Dates: the times at which one may stop, or at which something happens to the state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.support import arguments
from hjb_lightning.support.waits import sent

HAIR = 1e-6  # of the horizon: times that are closer count as one, as float32 would have them
PAST = 3 * HAIR  # so long after a date, it is over


@dataclass
class Event:
    """At that time, pay `cost` and then move to `to`: a dividend, a coupon, a reset.

    A query at that time is just before it, and so is any chance to stop.

    Args:
        time: One time from 0 to the horizon, or a list of them.
        to: The next state: a function of x that gives (batch, d), or one point. A move out of the
            domain ends at the domain's nearest point. By default the state stays.
        cost: A number, or a function of x. It is a reward if the problem maximises.
    """

    time: float | Sequence[float]
    to: Callable[..., Any] | Sequence[float] | None = None
    cost: Callable[..., Any] | float = 0.0

    def __post_init__(self) -> None:
        self.dates = dates_in("An Event's time", self.time)
        if self.to is not None and not callable(self.to):
            self.to = arguments.vector("An Event's to", self.to).tolist()
        if not callable(self.cost):
            self.cost = arguments.number("An Event's cost", self.cost)


def dates_in(name: str, times: Any) -> list[float]:
    """In order, and each once."""
    times = list(times) if isinstance(times, range) else times
    times = times.tolist() if hasattr(times, "tolist") else times
    if any(
        isinstance(one, bool) for one in (times if isinstance(times, list | tuple) else [times])
    ):
        raise TypeError(f"{name} must list times, not {times!r}.")
    if isinstance(times, list | tuple) and not times:
        raise ValueError(f"{name} lists no times. Give at least one, or leave it out.")
    return sorted(set(arguments.vector(name, times).tolist()))


def checked_events(given: Any, horizon: float | None) -> list[Event]:
    events = arguments.listed("events", given, Event)
    for number, event in enumerate(events):
        require_within(f"events[{number}]", event.dates, horizon)
    return events


def require_within(name: str, dates: list[float], horizon: float | None) -> None:
    if not horizon:
        raise ValueError(f"{name} has dates, which need a final time. Pass horizon=T too.")
    for date in dates:
        if not -HAIR <= date / horizon <= 1 + HAIR:
            raise ValueError(
                f"{name} has the date {date:g}, outside 0 to the horizon {horizon:g}. Give times "
                "in the horizon's unit, counted from 0."
            )


def at_time(x: Tensor, clock: int, t: Tensor | float) -> Tensor:
    """The same points at another time, which is their coordinate number `clock`."""
    others = torch.arange(x.shape[1], device=x.device) != clock
    return x.where(others, t[:, None] if isinstance(t, Tensor) else t)


def nearest_date(t: Tensor, dates: Sequence[float] | Tensor) -> Tensor:
    """For each time, (batch,)."""
    listed = sent(torch.as_tensor(dates, dtype=torch.float64), t)
    return listed[(t[:, None] - listed).abs().argmin(-1)]


def is_on(t: Tensor, dates: Sequence[float] | Tensor, horizon: float) -> Tensor:
    """Whether each time is one of the dates, and so just before what happens then."""
    return (t - nearest_date(t, dates)).abs() <= 1.5 * HAIR * horizon


def merged(dates: list[float], horizon: float) -> Tensor:
    """Those before the horizon, in order. Of two that a step could not part, the first is kept."""
    kept: list[float] = []
    for date in dates:
        date = date if date > HAIR * horizon else 0.0
        if all(abs(date - other) > 1.5 * HAIR * horizon for other in (*kept, horizon)):
            kept.append(date)
    return torch.tensor(sorted(kept), dtype=torch.float64)

"""When a least-squares run takes more units and points, and when it has no more to gain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import fmean

FIRST_UNITS = 4  # so few leave a problem almost linear, and a quadratic V is then found at once
WINDOW = 5  # iterations; one batch's loss is too noisy to judge by
SLOW = 5.0  # a loss that falls by less in a window is held back by the network's size
STALLED = 1.5  # a smaller fall is within the noise
POOR = 1e-3  # a run that stalls above this has little to lose
LOST = 2e-2  # and one that slows down above this has found no few directions that matter
CLOSE = 25  # times the goal
HALVINGS = 12  # of the noise that is added at first, after which it is dropped
RESOLVED = 0.1  # the rows' size under which V has the right shape for the present noise
SETTLING = 10  # last iterations, whose shrinking steps average out the batches' noise
CATCHING_UP = 8  # at the goal there is no noise to average, and only the actor needs more steps


@dataclass
class Pace:
    """It follows the critic's loss on each fresh batch, which no step has been fitted to."""

    share: float  # of the learning units, and so of the points
    sparing: bool = False  # with the products of coordinates, while they outnumber the rows
    log_losses: list[float] = field(default_factory=list)  # since the share last grew
    before_growing: float | None = None  # the mean log loss when the share last grew
    settled: int = 0
    reached_goal: bool = False
    just_placed: bool = False  # whether the last search for fixed units found any
    most_share: float = 1.0
    enough: float = 0.0  # a size of the rows that ends the run, as that of a warm start's source
    tolerated: float = 0.0  # a size of the rows that counts as close, whatever the goal
    halvings: int = 0
    waited: int = 0  # iterations since the last of them
    inertia: float | None = None  # see `next_inertia`

    @property
    def length(self) -> float:
        """The share of a step that is taken. A run of a set length may outlast all its steps."""
        if self.settled >= (CATCHING_UP if self.reached_goal else 3 * SETTLING):
            return 0.0
        return 1.0 if self.reached_goal else 1 / (1 + self.settled / 2)

    @property
    def finished(self) -> bool:
        return self.settled >= (CATCHING_UP if self.reached_goal else SETTLING)

    def sharpen(self, loss: float, patience: int) -> None:
        """Halve the added noise once V is resolved. Too soon, V would settle on the wrong kinks."""
        self.waited += 1
        if loss < RESOLVED**2 or self.waited >= patience:
            self.halvings, self.waited = self.halvings + 1, 0

    def _wants_units(self, goal: float) -> bool:
        """Now and then, while the loss is far from the goal, and slow or just helped by them."""
        count, far = (
            len(self.log_losses),
            min(self.log_losses[-WINDOW:]) > 2 * math.log(CLOSE * goal),
        )
        if self.settled or self.before_growing is None or not far:
            return False
        if self.just_placed and count == WINDOW:
            return True
        return count % (2 * WINDOW) == 0 and self._gain(WINDOW) < math.log(SLOW)

    def observe(
        self, loss: float, goal: float, patience: int, ending: bool, place: Callable[[], int] = int
    ) -> None:
        """`ending` is whether the run nears its limit. `place` adds fixed units, if any help."""
        if self.inertia and not ending:  # the loss is that of a shorter horizon so far
            return
        if (
            not self.log_losses
            and self.before_growing == math.inf
            and loss < (2 * self.enough) ** 2
        ):
            self.enough = 0.0  # the problem is the same, so a better answer is wanted
        self.log_losses.append(math.log(max(loss, 1e-300)))
        self.reached_goal |= not self.settled and max(self.log_losses[-2:]) < 2 * math.log(goal)
        if not ending and self._wants_units(goal):
            self.just_placed = place() > 0
            if self.just_placed:
                self.log_losses = []
                return
        stalled = self.share >= self.most_share and self._gain(patience) < math.log(STALLED)
        grown, now = self.before_growing is not None, fmean(self.log_losses[-WINDOW:])
        # Close to the goal, more units are worth their time only if the last ones helped.
        close = now < 2 * math.log(max(CLOSE * goal, self.tolerated)) and not self.sparing
        helped = self.before_growing is None or self.before_growing - now > math.log(2)
        slow = self._gain(WINDOW) < math.log(SLOW)
        if self.settled or self.reached_goal or ending or loss < (2 * self.enough) ** 2:
            self.settled += 1
        elif self.halvings < HALVINGS and self.waited and (stalled or not slow):
            return
        elif self.sparing and ((stalled and loss > POOR**2) or (slow and grown and loss > LOST**2)):
            self.sparing, self.log_losses = False, []  # V has more directions than there are units
        elif stalled or (slow and close and not helped):
            self.settled += 1
        elif slow and self.share < self.most_share:
            self.share, self.log_losses = min(1.0, 2 * self.share), []
            self.before_growing, self.just_placed = now, False

    def _gain(self, window: int) -> float:
        """The fall of the log loss from one window to the next."""
        if len(self.log_losses) < 2 * window:
            return math.inf
        return (
            sum(self.log_losses[-2 * window : -window]) - sum(self.log_losses[-window:])
        ) / window

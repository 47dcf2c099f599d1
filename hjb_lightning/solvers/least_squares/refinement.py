"""The refinement controller: when a run takes more units and points, and when it ends."""

import math
from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import fmean

from hjb_lightning.solvers.least_squares.tuning import TUNING


@dataclass
class Refinement:
    """It follows the critic's loss on each fresh batch, which no step has been fitted to."""

    share: float  # of the learning units, and so of the points
    lean: bool = False  # whether the prior holds the products of coordinates back
    log_losses: list[float] = field(default_factory=list)  # since the network last changed
    before_growing: float | None = None  # the mean log loss when the share last grew
    final_steps: int = 0  # taken since the run began to end
    reached_goal: bool = False
    before_placing: list[float] = field(default_factory=list)  # mean log losses, at each placing
    thrifty: bool = False  # whether the run ends once placing units is in vain
    just_enriched: bool = False  # whether the last search for fixed units found any
    must_enrich: bool = False  # whether one such search is due however small the loss is
    most_share: float = 1.0
    enough: float = 0.0  # a size of the rows that ends the run, as that of a warm start's source
    tolerated: float = 0.0  # a size of the rows that counts as close, whatever the goal
    content: float = 0.0  # one under which the run ends as soon as progress is slow
    learned_first: float = 0.0  # the share that may be learning before any unit is placed
    works: list[float] = field(default_factory=list)  # rows times weights, up to each iteration
    history: list[float] = field(default_factory=list)  # the log loss in each of those

    @property
    def step_length(self) -> float:
        """The share of a step that is taken. The last ones shrink like 1/n, to average the noise.

        A run of a set length may outlast all its steps.
        """
        if self.reached_goal:
            return float(self.final_steps < TUNING.catching_up)
        return (self.final_steps < 3 * TUNING.averaging_steps) / (1 + self.final_steps / 2)

    @property
    def finished(self) -> bool:
        return self.final_steps >= (
            TUNING.catching_up if self.reached_goal else TUNING.averaging_steps
        )

    def observe(
        self,
        loss: float,
        goal: float,
        patience: int,
        ending: bool,
        waiting: bool = False,
        enrich: Callable[[], int] = int,
    ) -> None:
        """Decide after an iteration.

        `ending` is whether the run nears its limit, and `waiting` whether the equation is still
        to change. `enrich` places fixed units if any help, and counts them.
        """
        self._record(loss, goal)
        placing = not ending and self._wants_enrichment(goal)
        ending |= placing and self._placed_in_vain
        if placing and not ending:
            self.just_enriched, self.learned_first, self.must_enrich = enrich() > 0, 0.0, False
            if self.just_enriched:
                self.before_placing.append(fmean(self.log_losses[-TUNING.span :]))
                self.log_losses = []
                return
        if self.final_steps or self.reached_goal or ending or self._is_enough(loss):
            self.final_steps += 1
        else:
            self._adapt(loss, goal, patience, waiting)

    def is_spent(self, loss: float, goal: float, work: float, allowed: float) -> bool:
        """After an iteration: whether, past the allowed work, more would not pay.

        What counts as close to the goal then grows with the work. A run also ends if it has all
        its units, and the later half of its work has gained little.
        """
        self.works.append(work + sum(self.works[-1:]))
        self.history.append(math.log(max(loss, 1e-300)))
        halfway, span = bisect(self.works, self.works[-1] / 2), TUNING.span
        if (overrun := self.works[-1] / allowed) < 1 or self.lean or halfway < span:
            return False
        if math.exp(max(self.history[-2:]) / 2) < TUNING.close * goal * overrun:
            return True
        gain = fmean(self.history[halfway - span : halfway]) - fmean(self.history[-span:])
        return self.share >= self.most_share and gain < math.log(TUNING.slow_gain)

    def keep_up(self, misfit: float, loss: float) -> None:
        """In pseudo-time, double the first units at once if a step leaves half of its rows."""
        limited = misfit > max(TUNING.misfit, loss**0.5 / 2)
        if limited and self.share < min(TUNING.early_share, self.most_share):
            self.share, self.log_losses = 2 * self.share, []

    def _record(self, loss: float, goal: float) -> None:
        if not self.log_losses and self.before_growing == math.inf and self._is_enough(loss):
            self.enough = 0.0  # a warm start on the same problem, so a better answer is wanted
        self.log_losses.append(math.log(max(loss, 1e-300)))
        # Twice in a row, since one batch may be lucky.
        self.reached_goal |= not self.final_steps and max(self.log_losses[-2:]) < 2 * math.log(goal)

    def _is_enough(self, loss: float) -> bool:
        return loss < (2 * self.enough) ** 2

    def _wants_enrichment(self, goal: float) -> bool:
        """Now and then, while the loss is far from the goal, and slow or just helped by it."""
        count, span = len(self.log_losses), TUNING.span
        far = min(self.log_losses[-span:]) > 2 * math.log(max(TUNING.close * goal, self.content))
        far |= self.must_enrich
        if self.final_steps or self.before_growing is None or not far or self._learning_pays:
            return False
        return (self.just_enriched and count == span) or (count % (2 * span) == 0 and self._is_slow)

    @property
    def _placed_in_vain(self) -> bool:
        """Whether V has its shape, and fresh batches show no gain from the last two placings."""
        now, before = fmean(self.log_losses[-TUNING.span :]), self.before_placing
        if not self.thrifty or len(before) < 2 or now > 2 * math.log(TUNING.shaped):
            return False
        return before[-2] - now < math.log(TUNING.stalled_gain)

    @property
    def _learning_pays(self) -> bool:
        """Whether V is still rough, and the learning units are few or gained by doubling."""
        now, before = fmean(self.log_losses[-TUNING.span :]), self.before_growing or 0.0
        helped = self.share < self.learned_first / 4 or before - now > math.log(2)
        room = not self.lean and self.share < min(self.learned_first, self.most_share)
        return room and helped and now > 2 * math.log(TUNING.shaped)

    def _adapt(self, loss: float, goal: float, patience: int, waiting: bool) -> None:
        """When progress slows: free the products, or double the units, or begin to end."""
        slow, now = self._is_slow, fmean(self.log_losses[-TUNING.span :])
        stalled = self.share >= self.most_share and self._gain(patience) < math.log(
            TUNING.stalled_gain
        )
        if waiting and (stalled or not slow):
            return
        lost = slow and self.before_growing is not None and loss > TUNING.lost**2
        # Close to the goal, more units are worth their time only if the last ones helped.
        close = now < 2 * math.log(max(TUNING.close * goal, self.tolerated)) and not self.lean
        helped = self.before_growing is None or self.before_growing - now > math.log(2)
        if self.lean and (lost or (stalled and loss > TUNING.poor**2)):
            self.lean, self.log_losses = False, []  # V has more directions than there are units
        elif stalled or (slow and (math.exp(now / 2) < self.content or (close and not helped))):
            self.final_steps += 1
        elif slow and self.share < self.most_share:
            self.share, self.log_losses = min(1.0, 2 * self.share), []
            self.before_growing, self.just_enriched = now, False

    @property
    def _is_slow(self) -> bool:
        return self._gain(TUNING.span) < math.log(TUNING.slow_gain)

    def _gain(self, span: int) -> float:
        """The fall of the mean log loss from one span of iterations to the next."""
        if len(self.log_losses) < 2 * span:
            return math.inf
        return (sum(self.log_losses[-2 * span : -span]) - sum(self.log_losses[-span:])) / span

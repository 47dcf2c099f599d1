"""One sweep backward in time: ∂ₜV + min over u of H = 0, by implicit steps from date to date."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

from hjb_lightning.networks.beyond import Extended
from hjb_lightning.networks.policy import GuidedControl
from hjb_lightning.problem.schedule import PAST
from hjb_lightning.problem.window import edges_of, is_unbounded
from hjb_lightning.solvers.curvature import LEASH
from hjb_lightning.solvers.divergence import BrokenLossError, is_sound
from hjb_lightning.solvers.least_squares.best_response import best_controls
from hjb_lightning.solvers.least_squares.offers import Best, Verdicts, fitted_decisions
from hjb_lightning.solvers.solver import Assignment
from hjb_lightning.solvers.sweeps.collocation import Collocation
from hjb_lightning.solvers.sweeps.dates import OnDate
from hjb_lightning.solvers.sweeps.implicit import (
    Rows,
    differences,
    most_push,
    step_rows,
)
from hjb_lightning.solvers.sweeps.moves import Moves
from hjb_lightning.solvers.sweeps.steps import Node, Steps
from hjb_lightning.solvers.sweeps.system import System
from hjb_lightning.solvers.sweeps.tuning import TUNING


class March:
    """Each step is one of policy iteration: u is the best response to V's prediction.

    An obstacle enters by its Lagrange multiplier λ ≥ 0, as ∂ₜV + H = λ where V = ψ.

    Attributes:
        nodes: The result, from the horizon down.
        loss: The mean square of the steps' rows.
    """

    def __init__(
        self,
        assignment: Assignment,
        points: Collocation,
        tolerance: float,
        most_units: int,
        rough: bool,
    ) -> None:
        self.equation, self.scales = assignment.equation, assignment.scales
        self.networks, self.ranks = assignment.networks, assignment.ranks
        self.points, self.network = points, points.network
        self.tolerance, self.most_units, self.rough = tolerance, most_units, rough
        self.horizon = self.equation.extras.horizon or 0.0
        self.nodes: list[Node] = []
        self.loss, self._tries = 0.0, 0
        # λ at the last node, of the obstacle and of the interventions.
        self._multipliers = self._losses = torch.zeros_like(points.unit)
        self._verdicts: Verdicts | None = None  # of the interventions at the last node
        self._searched: Tensor | None = None  # where the last search for the controls ended
        self._system: System | None = None

    def run(self) -> None:
        """Replace the network's units and nodes."""
        network, before = self.network, self.network.state_dict()
        dates = [self.horizon, *self.scales.dates.tolist()[::-1]]
        try:
            network.clear()
            for late, early in pairwise([*dates, 0.0]):
                steps = Steps([self._start(late)], TUNING.first_step * self.horizon)
                if self.equation.interventions:  # higher orders amplify the rule's changes of mind
                    steps.most_order = TUNING.moves_order
                while steps.nodes[0].time > early:
                    self._advance(steps, early)
                self.nodes += steps.nodes[::-1]
                self.points.pin(self.nodes[-1].coefficients)
            if not self.nodes[-1].order:  # a date at 0, before which V needs a step to stand on
                self.nodes.append(self.nodes[-1]._replace(time=-PAST * self.horizon))
            self.store()
        except BaseException:  # as an interrupt, after which a checkpoint is written
            network.load_state_dict(before)
            raise
        finally:
            network.pinned = None
        self.loss /= len(self.nodes)

    def _start(self, t: float) -> Node:
        """V on a date."""
        equation, points, network = self.equation, self.points, self.network
        x = equation.at_time(points.x, t)
        later = Extended(self.networks, edges_of(equation.domain))  # as it is pinned
        on_date = OnDate(equation, self.scales, later if self.nodes else None)
        values, slopes = points.scaled(on_date(x)), self._by_inputs(on_date, x)
        gaps = equation.obstacle.gap(equation, on_date.going_on, x) if equation.obstacle else None
        moves = on_date.moves(x) if equation.interventions else None
        points.weigh(values, is_unbounded(equation.space))
        goal = TUNING.start_tolerance * self.tolerance
        most = len(network.units) + (self.most_units - len(network.units)) * TUNING.start_share
        points.futile, growing = 0.0, True
        while growing:
            system = points.interpolation(TUNING.start_ridge)
            coefficients, errors = system.solve(points.weight * values)
            points.pin(coefficients)
            missed = (
                slopes if points.value.envelope else slopes - network.input_gradient(points.inputs)
            )
            growing = points.enriched(system, errors, missed, goal, most)
        points.futile, self._multipliers, self._losses = 0.0, 0 * points.unit, 0 * points.unit
        contact = None
        if gaps is not None:  # a fit of the gap errs only where little is at stake
            contact = self._fitted((-gaps / points.unit / points.spread).clamp(-1, 1))
        node = Node(t, 0, coefficients, points.values(coefficients), contact)
        if not moves:
            return node
        return node._replace(decisions=self._decisions(self._verdicts_on_date(x, moves)))

    def _verdicts_on_date(self, x: Tensor, moves: Best) -> Verdicts:
        """Where one acts on a date: if that gains, or if one would just after it anyway."""
        equation, points = self.equation, self.points
        gain = -moves.offer.gap / points.unit / points.spread / self.tolerance
        found = Verdicts(x, points.inside, moves, gain > 1)
        if not self._verdicts:
            return found
        stays = (equation.after_events(x)[0] == x)[:, : equation.states].all(-1)
        ties = stays & (gain < TUNING.step_tolerance)
        return self._verdicts.where(ties, found)

    def _by_inputs(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """The slopes of its scaled values."""
        features = self.points.value.features
        slopes = differences(function, self.equation, x, 1e-6 * self.scales.length)
        slopes = slopes[:, features.chart.source] if features.chart else slopes
        slopes = slopes * features.length / self.points.unit[:, None]
        return nn.functional.pad(slopes, (0, features.size - features.dim))

    def _fitted(self, values: Tensor) -> Tensor:
        return self.points.fitted(values[:, None])[0][:, 0]

    def _advance(self, steps: Steps, early: float) -> None:
        """Try one step toward that date."""
        equation, points, obstacle = self.equation, self.points, self.equation.obstacle
        now, shortest = steps.nodes[0].time, self._shortest(steps)
        count = math.ceil((now - early) / max(steps.length, shortest) - 0.05)
        t = now - (now - early) / max(count, 1)
        t = early if t < early + shortest / 2 else t
        x, (h, past) = equation.at_time(points.x, self.after(t, early)), steps.formula(t)
        points.pin(steps.predicted(t, steps.order, "coefficients"))
        moves = None
        # A control of the noise answers to V's curvature, which a prediction gets too roughly.
        for _ in range(1 + self.scales.controlled_diffusion):
            u = self._controls(x)
            (rows, own), bounds = step_rows(equation, self.scales, points, x, u, h), None
            if obstacle and not obstacle.dates:
                push = most_push(equation, x, u, max(h, TUNING.first_step * self.horizon))
                bounds = points.scaled(equation.obstacle_height(x)), push / points.unit
            if equation.interventions:
                last = steps.nodes[0].coefficients, h * self._losses
                moves = Moves(equation, self.scales, points, rows, own, *last)
            for _ in range(TUNING.active_sets):
                chosen = moves.in_place() if moves else rows
                coefficients, errors, multipliers = self._solved(chosen, t, h, past, bounds)
                if not (moves and moves.revised(past - h * multipliers)):
                    break
        loss = self.ranks.mean(errors.square().mean())
        lost = not loss.sqrt() < TUNING.lost * points.spread
        if lost and self.rough and len(steps.nodes) > 1:
            # The points do not hold the paths yet. The last sound V shows where they head.
            steps.nodes.insert(0, steps.nodes[0]._replace(time=early, order=1))
            return
        if not is_sound(loss):
            raise BrokenLossError("critic", loss)
        values = points.values(coefficients)
        node = Node(t, steps.order, coefficients, values)
        if bounds:
            node = node._replace(values=bounds[0].where(multipliers > 0, values))
        counts = 1 - (1 - TUNING.acting_share) * moves.acts.to(values) if moves else 1.0
        tolerance = self._tolerance(steps, t, errors)
        if steps.judge(node, lambda misses: points.norm(counts * misses), tolerance, shortest):
            if bounds:
                contact = self._fitted(2 * (multipliers > 0).to(values) - 1)
                steps.nodes[0] = node._replace(contact=contact)
            if moves:
                steps.nodes[0] = steps.nodes[0]._replace(decisions=self._decisions(moves.verdicts))
                self._losses, self._verdicts = moves.losses / h, moves.verdicts
            self._multipliers, points.futile = multipliers, 0.97 * points.futile
            self.loss += loss.item() / points.spread**2
            if len(steps.nodes) % 8 == 0:  # new weights need a new factorisation
                points.weigh(node.values, is_unbounded(equation.space))
                points.futile *= not moves  # their border has moved on, so new units may help again

    def _shortest(self, steps: Steps) -> float:
        """The least length of the next step.

        Each step at a moving border of interventions adds an error of its own, however short it is.
        """
        if not self.equation.interventions:
            return TUNING.shortest_step * self.horizon
        young = TUNING.moves_youth * (steps.nodes[-1].time - steps.nodes[0].time) / self.horizon
        usual = TUNING.moves_step * self.tolerance ** (1 / TUNING.moves_order)
        return self.horizon * max(TUNING.first_step, min(young, usual))

    def _decisions(self, verdicts: Verdicts) -> Tensor:
        """(regimes · outputs, size)."""
        value, network, sheets = self.points.value, self.network, self.scales.sheets

        def basis(x: Tensor) -> Tensor:
            return network.basis_by_regime(value.features(value.features.entries(x)))

        given = self.equation, self.scales, value, verdicts, basis
        found = fitted_decisions(*given, len(network.read) * sheets, self.ranks)
        return found.view(network.size, -1).T

    def after(self, t: float, date: float) -> float:
        """A step that ends on a date must see the coefficients of the time after it."""
        return max(t, date + PAST * self.horizon)

    def _controls(self, x: Tensor) -> Tensor:
        if not self.equation.controlled:
            return self.scales.control_center.expand(len(x), -1)
        policy = self.networks.control
        assert isinstance(policy, GuidedControl)
        given = self.equation, self.scales, self.networks.value, policy
        u, ended = best_controls(*given, x, self._searched)
        # A short search cannot tell a far minimum from none, so the next one is then a full one.
        self._searched = None if ((ended.abs() - LEASH).abs() < 1e-6).any() else ended
        return u

    def _solved(
        self, rows: Rows, t: float, h: float, past: Tensor, bounds: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients, the rows' errors and λ. `bounds` are ψ, and the most that λ can be."""
        points, share = self.points, h / self.horizon
        ridge = TUNING.line_ridge if self.network.is_line else TUNING.cloud_ridge
        ridge = ridge * share + (
            TUNING.moves_ridge if self.equation.interventions else TUNING.least_ridge
        )
        goal = TUNING.step_tolerance * self.tolerance * max(share, TUNING.least_share)
        # The first moments after a kink could use up all the units, for what soon wears off.
        most = self.most_units * (1 - (1 - TUNING.start_share) * (t / self.horizon) ** 4)
        while True:
            if not (self._system and self._system.serves(rows.operator, rows.reads, ridge)):
                self._system = System(self.network, rows.operator, rows.reads, self.ranks, ridge)
            multipliers = self._multipliers
            for _ in range(TUNING.splittings if bounds else 1):
                targets = -rows.constants - rows.mass * (past - h * multipliers)
                coefficients, errors = self._system.solve(targets)
                if bounds:
                    multipliers = multipliers + (points.values(coefficients) - bounds[0]) / h
                    multipliers = multipliers.relu().minimum(bounds[1]) * (rows.mass > 0)
            points.pin(coefficients)
            if not points.enriched(self._system, errors, None, goal, most):
                return coefficients, errors, multipliers

    def _tolerance(self, steps: Steps, t: float, errors: Tensor) -> float:
        """That of this step."""
        self._tries += 1
        youth = min(self.horizon / (steps.nodes[-1].time - t), 1 / TUNING.first_step)
        wanted = self.tolerance * (youth**TUNING.youth if len(self.network.units) else 1)
        usual = TUNING.usual_steps + TUNING.steps_per_date * len(self.scales.dates)
        noise = TUNING.noise
        touchy = self.equation.controlled or self.scales.pooled
        if touchy and len(self.network.units) and self.network.is_sparse:
            step = min((steps.nodes[-1].time - t) / 2, TUNING.usual_step * self.horizon)
            noise = max(noise, TUNING.sparse_noise * step / (steps.nodes[0].time - t))
        found = max(wanted, noise * self.points.norm(errors / self.points.weight))
        return found * max(1.0, self._tries / usual) ** 8

    def store(self) -> None:
        """Write the nodes into the network, for its present basis."""
        padded, nodes, features = self.points.padded, self.nodes, self.points.value.features
        clock, coefficients = self.network.clock, [padded(node.coefficients) for node in nodes]
        nowhere = torch.zeros_like(coefficients[0])
        nowhere[:, self.network.dim] = -1  # of the input that is always 1
        contacts = [nowhere if node.contact is None else padded(node.contact) for node in nodes]
        times = self.points.x.new_tensor([node.time for node in nodes])
        self.network.store(
            (times - features.center[clock]) / features.length[clock],
            [node.order for node in nodes],
            torch.stack(coefficients),
            torch.stack(contacts),
        )
        if tables := [padded(node.decisions) for node in nodes if node.decisions is not None]:
            self.network.decisions = torch.stack(tables)

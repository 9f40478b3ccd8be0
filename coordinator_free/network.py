"""The network as an analysis sees it: private sums and solves, as plain blocking calls."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from coordinator_free.arrays import Vector
from coordinator_free.errors import InputError, JobError
from coordinator_free.noise import deviation_for, leak_bits_at
from coordinator_free.optimization.problems import Average, LocalProblem
from coordinator_free.optimization.steps import choose_steps
from coordinator_free.protocols.asynchronous import solve_asynchronously
from coordinator_free.protocols.node import Message, Node, Outcome, Program
from coordinator_free.protocols.plan import Plan, Solved
from coordinator_free.protocols.purpose import Purpose
from coordinator_free.protocols.synchronous import solve_synchronously
from coordinator_free.protocols.terms import compare_terms, unite_names
from coordinator_free.protocols.tree import first_objection, mean_by_tree, spread
from coordinator_free.scales import LARGEST_BOUND, agree_on_bounds
from coordinator_free.settings import DEFAULT_LEAK_BITS, SETTING_NAMES, Settings, flag

DEFAULT_TOLERANCE = 1e-12
MAX_VALUES = 2**25
#: Noise whose rounding would cost more than this share of the data's size is refused.
_WORST_ROUNDING = 1e-4
_LOOSEST_FOR_MOMENTS = 1e-6


class Runner(Protocol):
    def __call__(self, program: Program[Outcome], /) -> Outcome: ...


class Estimate(NamedTuple):
    """Numbers that every peer holds bit for bit, and how far off each may be."""

    value: Vector
    error: Vector


class Network:
    """One peer's handle on a session. All peers must make the same calls in the same order.

    Only inputs that are called private may differ between peers.
    """

    def __init__(self, node: Node, settings: Settings, run: Runner) -> None:
        self.node = node
        self.settings = settings
        self.size = node.graph.size
        self.rounds = 0
        #: The weakest privacy level of any solve so far, in bits a number.
        self.leak_bits = 0.0
        #: Told the step and the private input of each sum. Only a corrupt peer sets this.
        self.on_input: Callable[[int, Vector], None] | None = None
        self._run = run
        # Marks are 0 or 1 whatever the data, so a variance chosen for the data does not suit them.
        self._for_marks = Settings(optimizer="tree", leak_bits=settings.leak_bits)
        self._auxiliary = replace(self._for_marks, noise_variance=settings.noise_variance)
        self._step = 0

    def compare(self, terms: dict[str, Any], proposal: Any = None) -> Any:
        """Check that all peers have these terms and settings, and give one peer's proposal."""
        settings = {flag(name): getattr(self.settings, name) for name in SETTING_NAMES}
        settings[flag("leak_bits")] = self.settings.leak_bits or DEFAULT_LEAK_BITS
        return self._run(compare_terms(self.node, self._next_step(), terms | settings, proposal))

    def union(self, names: Iterable[str]) -> set[str]:
        """All that any peer names. They travel sealed, but are not hidden from other peers."""
        return self._run(unite_names(self.node, self._next_step(), names))

    def bounds(self, magnitudes: ArrayLike, label: str = "scales") -> Vector:
        """For each private magnitude, a public bound on all peers', at most 16 times too large."""
        sizes = np.abs(np.asarray(magnitudes, dtype=float)).ravel()
        if not np.all(sizes < LARGEST_BOUND):
            raise InputError(
                f"a value for {label!r} is NaN, infinite or beyond {LARGEST_BOUND:.0e}\n"
                "Check this site's data, or change their units."
            )
        return agree_on_bounds(
            sizes, lambda marks: self._whole_sum(marks, 1.0, label, Purpose.SCALE, self._for_marks)
        )

    def count(self, counts: ArrayLike, label: str, bound: float | None = None) -> Vector:
        """Exact sums of private whole numbers, none of which is above the public `bound`."""
        values = np.asarray(counts, dtype=float).ravel()
        if bound is None:
            bound = self.bounds(values.max(), f"scale of {label}")[0]
        return self._whole_sum(values, bound, label, Purpose.COUNT, self._auxiliary)

    def total(
        self,
        values: ArrayLike,
        label: str,
        bounds: ArrayLike | None = None,
        *,
        purpose: Purpose = Purpose.SUM,
        auxiliary: bool = False,
    ) -> Estimate:
        """Sums of a private vector.

        `bounds` is public: one for all entries or one for each, where 0 promises a zero at every
        peer. Without it, one for each is agreed first. An `auxiliary` sum only prepares or
        refines the main solve. Like scales and counts it goes by the tree, whatever the optimizer.
        Sums of squares decide whether a column varies at all, so they are never loose.
        """
        vector = np.asarray(values, dtype=float).ravel()
        if bounds is None:
            bounds = self.bounds(vector, f"scale of {label}")
        settings = self._auxiliary if auxiliary else self.settings
        if purpose in (Purpose.MOMENTS, Purpose.NEWTON_STEP) and settings.tolerance:
            settings = replace(settings, tolerance=min(settings.tolerance, _LOOSEST_FOR_MOMENTS))
        return self._sum(vector, self._plan(label, purpose, len(vector), bounds, settings), bounds)

    def agree(self, values: ArrayLike) -> Vector:
        """One peer's version of a public vector, whose last bits may depend on the machine."""
        own = Message("public", self._next_step(), values=np.array(values, dtype=float).ravel())
        return self._run(spread(self.node, own)).values.copy()

    def solve(
        self,
        problem: LocalProblem,
        label: str,
        scale: float,
        *,
        kind: str,
        curvature: float = 1.0,
        offsets: Mapping[int, Vector] | None = None,
        tolerance: float | None = None,
        public: dict[str, Any] | None = None,
    ) -> Estimate:
        """Minimise the sum of all peers' private problems over one shared x.

        `scale` is a public bound on the size of x and of the problems' gradients. With `offsets`,
        each peer has its own x, tied to neighbour j's by x − x_j = offsets[j]. `tolerance` stands
        in where the user gave none.
        """
        if self.settings.optimizer == "tree":
            raise JobError(
                "--optimizer tree can only add numbers up, and this job needs an optimizer\n"
                "Use pdmm, admm or dual-ascent."
            )
        settings = replace(self.settings, tolerance=self.settings.tolerance or tolerance)
        plan = self._plan(label, Purpose.SOLVE, problem.size, scale, settings, curvature)
        plan = replace(plan, problem=kind, public=public or {})
        solved = self._iterate(plan, problem, offsets or {})
        error = np.full(plan.size, solved.error) * plan.unit
        if offsets is None:
            return Estimate(self._share(plan, solved), error)
        self._check_offsets(solved, offsets, slack=1e3 * error)
        return Estimate(solved.x.copy(), error)

    def _next_step(self) -> int:
        self._step += 1
        return self._step

    def _plan(
        self,
        label: str,
        purpose: Purpose,
        size: int,
        bounds: ArrayLike,
        settings: Settings,
        curvature: float | None = None,
    ) -> Plan:
        if not 0 < size <= MAX_VALUES:
            raise JobError(
                f"{label!r} has {size:,} values, and one step takes from 1 to {MAX_VALUES:,}\n"
                "Split the work into several steps."
            )
        graph, variance = self.node.graph, settings.noise_variance
        bounds = np.asarray(bounds, dtype=float).ravel()
        plan = Plan(
            step=self._next_step(),
            label=label,
            purpose=purpose,
            problem="average",
            size=size,
            scale=np.where(bounds > 0, bounds, bounds.max() or 1.0),
            deviation=(
                deviation_for(settings.leak_bits or DEFAULT_LEAK_BITS)
                if variance is None
                else math.sqrt(variance)
            ),
            relative=variance is None,
            optimizer=settings.optimizer,
            schedule=settings.schedule,
            steps=choose_steps(graph, settings, curvature),
            tolerance=settings.tolerance or DEFAULT_TOLERANCE,
            max_rounds=settings.max_rounds or 50_000 + 20 * graph.diameter**2,
            curvature=curvature or 1.0,
        )
        noise_ratios = plan.noise / plan.scale
        if plan.rounding_error(graph) * np.max(plan.unit / plan.scale) > _WORST_ROUNDING:
            raise _too_much_noise(label, float(noise_ratios.max()))
        self.leak_bits = max(self.leak_bits, leak_bits_at(float(noise_ratios.min())))
        return plan

    def _whole_sum(
        self, values: Vector, bound: float, label: str, purpose: Purpose, settings: Settings
    ) -> Vector:
        plan = self._plan(label, purpose, len(values), bound, settings)
        if self.size * plan.rounding_error(self.node.graph) * plan.unit[0] > 0.4:
            raise _too_much_noise(label, float(plan.noise[0] / plan.scale[0]))
        return np.rint(self._sum(values, plan, bound).value) + 0.0  # adding zero turns −0 into 0

    def _sum(self, values: Vector, plan: Plan, bounds: ArrayLike) -> Estimate:
        if self.on_input:
            self.on_input(plan.step, values)
        if plan.optimizer == "tree":
            solved = self._run(mean_by_tree(self.node, plan, values))
            self.rounds += solved.rounds
        else:
            solved = self._iterate(plan, Average(values), {})
        factor = np.where(np.ravel(bounds) > 0, float(self.size), 0.0)
        error = np.full(plan.size, solved.error) * plan.unit
        return Estimate(factor * self._share(plan, solved) + 0.0, factor * error)

    def _iterate(self, plan: Plan, problem: LocalProblem, offsets: Mapping[int, Vector]) -> Solved:
        solve = solve_asynchronously if plan.schedule == "async" else solve_synchronously
        with np.errstate(over="ignore", invalid="ignore"):  # the monitor reports divergence
            solved = self._run(solve(self.node, plan, problem, offsets))
        self.rounds += solved.rounds
        return solved

    def _share(self, plan: Plan, solved: Solved) -> Vector:
        own = Message("result", plan.step, values=solved.x)
        return self._run(spread(self.node, own)).values.copy()

    def _check_offsets(self, solved: Solved, offsets: Mapping[int, Vector], slack: Vector) -> None:
        """Offsets that contradict each other still converge, but to a compromise."""
        node, objection = self.node, None
        for neighbour, theirs in solved.heard.items():
            if np.any(np.abs(solved.x - theirs - offsets.get(neighbour, 0.0)) > slack):
                objection = (
                    f"no x meets all offsets: the edge from {node.name} to "
                    f"{node.graph.names[neighbour]} is left unmet\n"
                    "The two ends of an edge must give opposite offsets, and the offsets around "
                    "each cycle must add up to zero."
                )
        step = self._next_step()
        objection, _ = self._run(first_objection(node, step, None, lambda *_: None, objection))
        if objection:
            raise JobError(objection)


def _too_much_noise(label: str, ratio: float) -> JobError:
    return JobError(
        f"the noise is {ratio:.1e} times the size of the values in {label!r}, and rounding would "
        "spoil the result\nGive a smaller --noise-variance or a larger --leak-bits."
    )

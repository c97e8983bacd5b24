"""Damped Gauss-Newton search, for a model that is costly to run and rough in its response.

A point z holds each parameter's distance from its start, in units of its scale. A fit minimises

    loss(z) = sum over its spans of |r(z)|^2 + prior |z|^2

where r is a span's vector of residuals, from one run. Several fits, each on its own spans, go
forward together, so that a round's runs can be made at once.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import lsq_linear

from marketsim.system.values import Floats

Point = tuple[float, ...]
Run = tuple[str, Point]  # a span's name, and where it is run
# Makes some runs, and gives the residuals of those that did not fail.
Runner = Callable[[Sequence[Run]], Mapping[Run, Floats]]

FIRST_RADIUS = 2.0  # in scales
SHORTEST_STEP = 0.01
LEAST_GAIN = 1e-3  # share of the loss that a step must promise, to be worth its runs
ROUGHNESS = 0.2  # the noise in a run's residuals, against the doubt in their slope
DECIMALS = 6  # of a point, so that rounding errors do not make a finished run look new


@dataclass(frozen=True)
class Step:
    round: int  # 0 is the start
    point: Point
    loss: float  # infinite if a run failed
    accepted: bool


@dataclass
class Fit:
    """One search. It learns only from its own runs, and from those of the fits that it `reads`."""

    spans: tuple[str, ...]
    reads: Sequence["Fit"] = ()
    steps: list[Step] = field(default_factory=list)
    radius: float = FIRST_RADIUS

    @property
    def best(self) -> Step:
        return [step for step in self.steps if step.accepted][-1]


class Search:
    def __init__(self, least: Floats, most: Floats, prior: float) -> None:
        """`least` and `most` bound the point, and hold the origin between them."""
        self._least = least
        self._most = most
        self._prior = prior
        self._residuals: dict[Run, Floats] = {}
        self.origin = _point(np.zeros(len(least)))
        # A whole scale, as the response to less would be lost in its roughness.
        upward = most >= np.minimum(1, -least)
        self._reach = np.where(upward, np.minimum(1, most), np.maximum(-1, least))
        self.probes = [_point(row) for row in np.diag(self._reach)]

    def begin(self, fits: Sequence[Fit], residuals: Mapping[Run, Floats]) -> None:
        """Given the runs at the `origin`, and if any step is to be taken those at the `probes`."""
        self._residuals |= residuals
        for fit in fits:
            fit.steps.append(Step(0, self.origin, self._loss(fit, self.origin), True))

    def first_slopes(self, span: str) -> Floats:
        """The (residual, parameter) Jacobian at the start."""
        moved = np.column_stack([self._residuals[span, probe] for probe in self.probes])
        slopes: Floats = (moved - self._residuals[span, self.origin][:, None]) / self._reach
        return slopes

    def take_round(self, number: int, fits: Sequence[Fit], run: Runner) -> None:
        """Each fit that expects to gain tries one step, and keeps it if the runs bear that out."""
        trials = [(fit, *proposal) for fit in fits if (proposal := self._propose(fit))]
        self._residuals |= run([(span, point) for fit, point, _ in trials for span in fit.spans])
        for fit, point, promised in trials:
            loss = self._loss(fit, point)
            gain = fit.best.loss - loss
            length = float(np.linalg.norm(np.subtract(point, fit.best.point)))
            if gain < promised / 4:
                fit.radius = length / 2
            elif gain > promised / 2:
                fit.radius = max(fit.radius, 1.5 * length)
            fit.steps.append(Step(number, point, loss, gain > 0))

    def _loss(self, fit: Fit, point: Point) -> float:
        if any((span, point) not in self._residuals for span in fit.spans):
            return np.inf
        misfit = sum(np.sum(self._residuals[span, point] ** 2) for span in fit.spans)
        return float(misfit + self._prior * np.sum(np.square(point)))

    def _slopes(self, fit: Fit, span: str) -> Floats:
        """The start's Jacobian J0, mended by the runs since: a Broyden update on all at once.

        J minimises |J - J0|^2 + the sum over those runs of w |dr - J dz|^2, where dz and dr are
        measured from the best point. A secant's error grows as the square of its length, so
        w = 1 / (ROUGHNESS^2 + |dz|^4 / 4).
        """
        here = fit.best.point
        points = {
            step.point for each in (fit, *fit.reads) if span in each.spans for step in each.steps
        }
        known = sorted(point for point in points if (span, point) in self._residuals)
        dz = np.array(known) - here
        dr = np.array([self._residuals[span, each] for each in known]) - self._residuals[span, here]
        weighted = dz.T / (ROUGHNESS**2 + np.sum(dz**2, axis=1) ** 2 / 4)
        first = self.first_slopes(span)
        mend = np.linalg.solve(np.eye(len(here)) + weighted @ dz, weighted @ (dr - dz @ first.T))
        slopes: Floats = first + mend.T
        return slopes

    def _propose(self, fit: Fit) -> tuple[Point, float] | None:
        """The best point of the linear model within the fit's radius, and the gain it promises."""
        here = np.array(fit.best.point)
        unit = np.eye(len(here))
        ridge = np.sqrt(self._prior)
        slopes = np.vstack([*(self._slopes(fit, span) for span in fit.spans), ridge * unit])
        misfits = [self._residuals[span, fit.best.point] for span in fit.spans]
        residuals = np.concatenate([*misfits, ridge * here])
        bounds = (self._least - here, self._most - here)
        damping = 1e-6
        while True:
            matrix = np.vstack([slopes, np.sqrt(damping) * unit])
            target = np.concatenate([-residuals, np.zeros(len(here))])
            step = lsq_linear(matrix, target, bounds, method="bvls").x
            if np.linalg.norm(step) <= fit.radius:
                break
            damping *= 1.5
        promised = fit.best.loss - float(np.sum((residuals + slopes @ step) ** 2))
        if np.linalg.norm(step) < SHORTEST_STEP or promised <= LEAST_GAIN * fit.best.loss:
            return None
        return _point(here + step), promised


def _point(values: Floats) -> Point:
    return tuple((values.round(DECIMALS) + 0.0).tolist())  # adding 0 makes -0.0 into 0.0

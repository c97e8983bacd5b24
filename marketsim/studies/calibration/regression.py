"""The rivals that know nothing of the market: least squares of price on storage, and on gas."""

import numpy as np

from marketsim.studies.calibration.accuracy import MEAN
from marketsim.studies.calibration.spans import Span
from marketsim.system.values import Floats

# By place: the intercept in $/MWh, the slope on the storage gap, and any on the cost of gas.
Regression = dict[str, tuple[float, ...]]


def can_use_gas(spans: list[Span]) -> bool:
    """Whether every span has gas plant, and its cost moves within the first."""
    if not all("gas" in span.fuel_costs for span in spans):
        return False
    return bool(np.ptp(spans[0].fuel_costs["gas"].to_numpy()) > 1e-6)


def _terms(span: Span, with_gas: bool) -> Floats:
    """(observation, term): the storage gap in GWh, and the least running cost on gas in $/MWh."""
    by_day = [span.days.gap_gwh]
    if with_gas:
        by_day.append(span.fuel_costs["gas"])
    return np.column_stack(by_day)[span.observed_day]


def regress(span: Span, with_gas: bool = False) -> Regression:
    """Least squares for each place, and for their mean."""
    terms = _terms(span, with_gas)
    centre = terms.mean(axis=0)  # so that a term that never moves gets no slope
    prices = np.column_stack([span.observed, span.observed.mean(axis=1)])
    found = np.linalg.lstsq(np.column_stack([np.ones(len(terms)), terms - centre]), prices)[0]
    found[0] -= centre @ found[1:]
    return dict(zip([*span.places, MEAN], map(tuple, found.T.tolist()), strict=True))


def predict(span: Span, regression: Regression) -> Floats:
    """(observation, place). A place that was not fitted takes the line of the mean."""
    lines = np.array([regression.get(place, regression[MEAN]) for place in span.places]).T
    slopes = lines[1:]
    return np.asarray(lines[0] + _terms(span, with_gas=len(slopes) > 1) @ slopes)

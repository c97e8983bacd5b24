"""How predicted prices compare with observed ones, in the paper's statistics."""

import numpy as np
import pandas as pd
from scipy import stats

from marketsim.system.values import Floats

OBSERVED = "observed"
MODELS = ("agents", "at_cost", "at_cost_refitted", "regression", "regression_with_gas")
MEAN = "mean"  # of a span's places, if it has several


def with_mean(prices: pd.DataFrame) -> pd.DataFrame:
    """A table of prices, with rows added for the mean of each span's places."""
    several = prices[prices.groupby("span").node.transform("nunique") > 1]
    keys = ["span", "week", "trading_date", "trading_period"]
    means = several.groupby(keys, sort=False, dropna=False)[series(prices)].mean()
    return pd.concat([prices, means.reset_index().assign(node=MEAN)], ignore_index=True)


def series(table: pd.DataFrame) -> list[str]:
    return [name for name in (OBSERVED, *MODELS) if name in table]


def weekly_means(prices: pd.DataFrame) -> pd.DataFrame:
    weeks = with_mean(prices).groupby(["span", "node", "week"], sort=False)
    return weeks[series(prices)].mean().reset_index()


def duration_curves(prices: pd.DataFrame) -> pd.DataFrame:
    """Each series sorted on its own, dearest first."""
    curves = [
        pd.DataFrame(
            {"span": span, "node": node, "share_of_time": (np.arange(len(rows)) + 0.5) / len(rows)}
            | {name: np.sort(rows[name])[::-1] for name in series(prices)}
        )
        for (span, node), rows in with_mean(prices).groupby(["span", "node"], sort=False)
    ]
    return pd.concat(curves, ignore_index=True)


def statistics(weekly: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {"span": span, "node": node, "model": model}
        | compare(weeks[model].to_numpy(), weeks[OBSERVED].to_numpy())
        for (span, node), weeks in weekly.groupby(["span", "node"], sort=False)
        for model in series(weekly)[1:]
    )


def compare(predicted: Floats, observed: Floats) -> dict[str, float]:
    """Errors are predicted less observed. What a series without spread cannot give is NaN."""
    error, weeks = predicted - observed, len(observed)
    bias, sd = float(error.mean()), float(error.std(ddof=1))
    varies = sd > 1e-9
    t = bias / sd * weeks**0.5 if varies else np.nan
    centred = error - bias
    return {
        "weeks": weeks,
        "observed_mean": float(observed.mean()),
        "bias": bias,
        "sd": sd,
        "rmse": float(np.sqrt((error**2).mean())),
        "correlation": _correlation(predicted, observed),
        "t": t,
        "p_value": float(2 * stats.t.sf(abs(t), weeks - 1)),
        # The t-test takes the errors to be normal and independent. These two say if they are.
        "shapiro_p_value": float(stats.shapiro(error).pvalue) if varies and weeks > 2 else np.nan,
        "autocorrelation": float(centred[1:] @ centred[:-1] / (centred @ centred))
        if varies
        else np.nan,
    }


def _correlation(a: Floats, b: Floats) -> float:
    return float(np.corrcoef(a, b)[0, 1]) if min(a.std(), b.std()) > 1e-9 else np.nan

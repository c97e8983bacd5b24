"""Draws an episode: the last week's prices and output, and the offers that stand."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marketsim.environments.episode import Episode
from marketsim.environments.setting import Setting
from marketsim.system.calendar import PERIOD_MINUTES, PERIODS_A_DAY, local
from marketsim.system.errors import InputError, unknown
from marketsim.system.offers import Stacks
from marketsim.system.values import Floats

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 8}


class Picture:
    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        days = 7 * (4 * setting.tasks[0].step_days if setting.tasks[0].kind == "reservoir" else 1)
        self._history: deque[Floats] = deque(maxlen=days * PERIODS_A_DAY)

    @staticmethod
    def for_mode(mode: str | None, setting: Setting) -> "Picture | None":
        if mode is not None and mode not in METADATA["render_modes"]:
            raise InputError(unknown("render_mode", mode, METADATA["render_modes"]))
        return Picture(setting) if mode else None

    def begin(self, episode: Episode) -> None:
        self._history.clear()
        self._minute, self._offers = episode.minute, [v.standing[0] for v in episode.views]

    def add(self, episode: Episode) -> None:
        setting, node = self.setting, self.setting.scenario.system.fleet.node
        for s in episode.settled:
            rows = [
                (s.period, s.price[node[own]] @ observer.weight, s.output_mw[own].sum())
                for own, observer in zip(setting.plants, setting.observers, strict=True)
            ]
            self._history.append(np.array(rows))
        self._minute, self._offers = episode.minute, episode.sent()

    def draw(self) -> NDArray[np.uint8]:
        from matplotlib.backends.backend_agg import FigureCanvasAgg  # slow to import

        from marketsim.report.page import canvas, styled

        firms, now = self.setting.firms, self._minute / PERIOD_MINUTES
        history = np.array(self._history).reshape(-1, len(firms), 3)
        with styled():
            figure, (offers, prices, output) = canvas(3, 3.2)
            for f, firm in enumerate(firms):
                period, price, mw = history[:, f].T
                offers.plot(*_curve(self._offers[f]), label=firm)
                prices.plot((period - now) / PERIODS_A_DAY, price)
                output.plot((period - now) / PERIODS_A_DAY, mw)
            offers.set(title="Latest offers, $/MWh", xlabel="MW")
            prices.set(title="Price at its plant, $/MWh", xlabel="Days from now")
            output.set(title="Output, MW", xlabel="Days from now", ylim=(0, None))
            for axes in () if len(history) else (prices, output):
                axes.set(xticks=[], yticks=[])
                axes.text(0.5, 0.5, "Nothing is settled yet", ha="center", transform=axes.transAxes)
            offers.legend()
            figure.suptitle(f"{local(self._minute):%A %d %B %Y, %H:%M}", x=0.01, ha="left")
            drawn = FigureCanvasAgg(figure)
            drawn.draw()
        return np.array(drawn.buffer_rgba())[..., :3]


def _curve(offers: Stacks) -> tuple[Floats, Floats]:
    """All of a firm's bands in order of their first price."""
    bands = offers.reshape(-1)
    bands = bands[bands.mw > 0]
    bands = bands[bands.price.argsort(kind="stable")]
    ends = bands.mw.cumsum()
    return np.c_[ends - bands.mw, ends].ravel(), np.c_[bands.price, bands.end_price].ravel()

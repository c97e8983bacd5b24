"""One self-contained HTML page of figures and tables."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from marketsim import __version__

COLOURS = ("#1f6fb2", "#e08a1e", "#2e9470", "#c2453d", "#7d5ba6", "#6b7280")
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "text.parse_math": False,  # names and dollar signs are text
}


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    figure: Figure | None = None
    table: pd.DataFrame | None = None


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(STYLE):
        yield


def canvas(columns: int = 1, height: float = 3.2, **options: Any) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(10, height), layout="constrained")
    return figure, list(figure.subplots(1, columns, squeeze=False, **options)[0])


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode("ascii")


def write_page(
    folder: Path,
    title: str,
    lead: str,
    headlines: Mapping[str, str],
    notes: Sequence[str],
    sections: Sequence[Section],
    currency: str = "NZ$",
) -> None:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["image"] = _image
    template = resources.files("marketsim.report").joinpath("page.html").read_text(encoding="utf-8")
    html = environment.from_string(template).render(
        title=title,
        lead=lead,
        headlines=headlines,
        notes=notes,
        sections=sections,
        currency=currency,
        version=__version__,
    )
    (folder / "report.html").write_text(html, encoding="utf-8")

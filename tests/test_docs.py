"""The Python in the README and the docs runs, and the folders import only downward."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SNIPPETS = {
    f"{page.name}-{number}": code
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
}
LAYERS = [
    "system",
    "clearing",
    "hydro",
    "market",
    "formats",
    "studies",
    "report",
    "api",
    "agents",
    "environments",
    "cli",
]


@pytest.mark.parametrize("name", SNIPPETS)
def test_snippet(name, capsys, tmp_path, monkeypatch):
    if "stable_baselines3" in SNIPPETS[name]:
        pytest.importorskip("stable_baselines3", reason="install the extra `train`")
    monkeypatch.chdir(tmp_path)
    exec(SNIPPETS[name], {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_downward(layer):
    files = [*ROOT.glob(f"marketsim/{layer}/**/*.py"), *ROOT.glob(f"{layer}/*.py")]
    assert files
    for file in files:
        used = set(re.findall(r"(?:from|import) marketsim\.(\w+)", file.read_text("utf-8")))
        assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), file

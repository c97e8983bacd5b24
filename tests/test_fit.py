"""Fitting in the clock, on made-up history whose parameters are known."""

import json
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
from folders import folder
from history_files import write_fuel
from pytest import approx
from typer.testing import CliRunner

import marketsim
from marketsim.api.fit_plan import FitPlan
from marketsim.cli.commands import app
from marketsim.cli.inspection import describe
from marketsim.formats.scenario.fit_study import FitSpec, Weights, locate_study, read_fit_study
from marketsim.formats.scenario.folder import load_scenario
from marketsim.market.idle.options import OPTIONS
from marketsim.market.idle.settings import by_key
from marketsim.studies.fit import scores
from marketsim.studies.fit.search import Fit, Search

# The lake sets the price, which rises as it is drawn down by 25 GWh a week.
SCENARIO = """
engine = "highs"
rules = { dispatch_every = "30min", long_periods = 0, short_periods = 0 }
agents.default = "water-value"
hydro.opening_gwh = 90
strategies.water-value = { winter = [100, -0.02, 0], revalue_every = "12h" }
"""
TABLES = {
    "plants": "name,firm,node,fuel,capacity_mw,cost,lake\nDam,A,N,hydro,200,0,L\n"
    "Peaker,B,N,gas,200,900,",
    "lakes": "name,capacity_gwh\nL,100",
    "inflows": "lake,month,mw\n" + "\n".join(f"L,{month},1" for month in range(1, 13)),
}
MARKUP, LEVEL = "strategies.water-value.markup", "strategies.water-value.winter.0"
TRUTH = {MARKUP: 30, "strategies.water-value.winter": [140, -0.02, 0]}
STARTS = {"A": "2024-07-01", "B": "2024-07-29", "C": "2024-06-03"}
STUDY = f"""
scenario = "scenario"
history = "history"
fit = [{{name = "A", start = 2024-07-01, days = 8}}, {{name = "B", start = 2024-07-29, days = 8}}]
rounds = 3
weights.prior = 1e-6
[parameters]
{MARKUP} = {{ scale = 20, bounds = [0, 100] }}
"{LEVEL}" = {{ scale = 0.4, log = true }}
"""


def write_study(path, text=STUDY):
    (path / "study.toml").write_text(text, "utf-8")
    return path / "study.toml"


def write_prices(path, prices):
    (path / "history").mkdir(exist_ok=True)
    prices.to_csv(path / "history/prices.csv", index=False)


@pytest.fixture
def small(tmp_path):
    """A market with a history of flat prices."""
    folder(tmp_path, SCENARIO, **TABLES)
    days = pd.date_range("2024-07-01", "2024-08-11")
    write_prices(tmp_path, pd.DataFrame({"trading_date": days, "node": "N", "price": 150}))
    return tmp_path


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    """A folder whose history was made with the `TRUTH`, and the fit to it."""
    path = tmp_path_factory.mktemp("known")
    scenario = folder(path, SCENARIO, **TABLES)
    runs = [marketsim.run(scenario, start=day, days=8, settings=TRUTH) for day in STARTS.values()]
    prices = pd.concat(run.prices for run in runs)
    prices = prices.groupby(["trading_date", "node"], as_index=False)["price"].mean()
    write_prices(path, prices.drop(index=[10, 11]))  # two days are missing
    text = 'test = [{name = "C", start = 2024-06-03, days = 8}]' + STUDY
    return path, marketsim.calibrate(write_study(path, text), out=path / "out", workers=1)


@pytest.mark.slow
def test_known_parameters_are_recovered(known):
    path, fitted = known
    values = fitted.parameters.set_index("parameter")
    assert values["start"].tolist() == [0, 100]
    for name in ("all", "without A", "without B"):
        assert values[name].tolist() == approx([30, 140], rel=0.03)
    ours = fitted.scores.query("model == 'simulation'")
    assert ours["sample"].tolist() == ["fitted", "left out", "fitted", "left out", "test"]
    assert ours["rmse"].max() < 0.5
    assert 20 * ours["rmse"].max() < fitted.scores.query("model == 'constant'")["rmse"].min()
    assert fitted.daily.query("span == 'A' and sample == 'fitted'")["real_price"].count() == 6
    assert "data:image/png" in (path / "out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_an_ordinary_run_with_the_fitted_settings_has_the_same_scores(known):
    path, fitted = known
    written = tomllib.loads((path / "out/fitted.toml").read_text("utf-8"))
    settings = {
        f"strategies.water-value.{k}": v for k, v in written["strategies"]["water-value"].items()
    }
    assert settings == fitted.settings
    run = marketsim.run(
        path / "scenario", start=STARTS["A"], days=8, history=path / "history", settings=settings
    )
    weekly = run.summary["against_real"]["prices"]["NZ"]["weekly"]
    ours = fitted.scores.iloc[0]
    assert [ours["bias"], ours["rmse"]] == approx(
        [weekly["bias"], weekly["root_mean_square_error"]]
    )


@pytest.mark.slow
def test_a_left_out_fit_is_blind_to_its_spans_prices_on_any_number_of_workers(known, tmp_path):
    path, fitted = known
    shutil.copytree(path, tmp_path, dirs_exist_ok=True)
    prices = pd.read_csv(path / "history/prices.csv")
    prices.loc[prices["trading_date"] >= STARTS["B"], "price"] *= 1.5
    write_prices(tmp_path, prices)
    other = marketsim.calibrate(
        tmp_path / "study.toml", out=tmp_path / "out", overwrite=True, workers=2
    )

    def blind(results):
        steps = results.steps.query("fit == 'without B'").reset_index(drop=True)
        days = results.daily.query("span == 'B' and sample == 'left out'")
        return steps.to_csv(), days["simulated_price"].tolist()

    assert blind(other) == blind(fitted)
    assert other.parameters["all"].tolist() != approx(fitted.parameters["all"].tolist(), rel=0.1)


@pytest.mark.slow
def test_finished_runs_are_not_made_again(known, tmp_path):
    path, fitted = known
    shutil.copytree(path / "out/.finished-runs", tmp_path / ".finished-runs")
    min((tmp_path / ".finished-runs").iterdir()).write_text("{", "utf-8")  # cut short by a kill
    done = CliRunner().invoke(
        app, ["calibrate", str(path / "study.toml"), "--out", str(tmp_path), "--workers", "1"]
    )
    assert "without B" in done.output, done.exception
    summary = json.loads((tmp_path / "summary.json").read_bytes())
    assert summary["runs_resumed"] == fitted.summary["runs"] - 1
    assert summary["scores"] == fitted.summary["scores"]


@pytest.mark.slow
@pytest.mark.parametrize(("score_on", "price"), [("scenario", 900), ("search", 700)])
def test_the_searchs_settings_reach_the_scores_only_if_asked(small, score_on, price):
    """With the lake's water priced out, the peaker sets the price, unless that is capped."""
    text = f"""
    scenario = "scenario"
    fit = [{{start = 2024-07-01, days = 7}}]
    rounds = 0
    score_on = "{score_on}"
    search.rules.price_cap = 700
    parameters.{MARKUP} = {{ scale = 1, start = 2000 }}
    """
    fitted = marketsim.calibrate(write_study(small, text), history=small / "history", workers=1)
    assert fitted.daily["simulated_price"].tolist() == approx([price] * 7)
    assert fitted.summary["loss"] == approx((700**0.5 - 150**0.5) ** 2 * 7 / 56)


@pytest.mark.slow
def test_any_setting_can_be_fitted_and_one_that_does_nothing_is_named(small):
    text = """
    scenario = "scenario"
    history = "history"
    fit = [{start = 2024-07-01, days = 7}]
    rounds = 1
    leave_out = true
    score_on = "search"
    weights = { prior = 0.01, storage = 2, thermal = 2 }
    parameters.hydro.opening_gwh = { scale = 20, bounds = [70, 100] }
    parameters.strategies.water-value.summer.0 = { scale = 20 }
    """
    fitted = marketsim.calibrate(write_study(small, text), workers=1)
    assert fitted.parameters["all"].tolist() == [70, 130]
    notes = " ".join(fitted.summary["notes"])
    assert "hydro.opening_gwh ends at its bound of 70" in notes
    assert "summer.0 changes nothing that is fitted" in notes
    for key in ("leave_out", "score_on", "weights.storage", "weights.thermal"):
        assert f"{key} is idle" in notes


def test_every_key_of_the_study_has_a_row():
    assert {key.split(".")[0] for key in by_key(OPTIONS["fit"])} == set(FitSpec.model_fields)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rounds = 3", "round = 3", "round.*did you mean 'rounds'"),
        ("2024-07-29", "2024-07-08", "the spans A and B share days"),
        ('name = "B"', 'name = "A"', "two spans are named A"),
        ("fit = [", "fit = [17, ", "expected a year"),
        ("2024-07-29", "2024-09-01", "span B: .*nothing covers"),
        ('history = "history"', "", "history: name its folders there, or give --history"),
        ("water-value.markup", "water-value.mark_up", "mark_up.*did you mean 'markup'"),
        ("water-value.markup", "water-valu.markup", "did you mean 'water-value'"),
        ("water-value.markup", "water-value.spread", "spread: the scenario has no number for it"),
        ("winter.0", "winter.3", "winter has no item 3"),
        ("[0, 100]", "[10, 100]", "it starts at 0, which is outside its bounds"),
        ("[0, 100]", "[100, 0]", "bounds: expected .least, most."),
        ("[0, 100]", "[nan, 1]", "bounds: expected .least, most."),
        ("scale = 20", "scale = 2, log = true", "on a log scale it cannot start at 0"),
        ("[0, 100]", "[-50, 5]", "markup, at -20, which its bounds allow"),
        ("scale = 20, ", "", "markup.scale"),
        ("rounds = 3", 'search.rules.dispatch_every = "7min"', "search: .*dispatch_every"),
        ("rounds = 3", f"search.{MARKUP} = 1", "markup: it is a parameter too"),
        ("rounds = 3", "settings.run.days = 3", "settings.run.days: it would be overridden"),
        ("weights.prior = 1e-6", "weights = {price=0, storage=0, thermal=0}", "nothing is fitted"),
    ],
)
def test_bad_studies(small, old, new, message):
    with pytest.raises(marketsim.InputError, match=f"study.toml, .*{message}"):
        marketsim.calibrate(write_study(small, STUDY.replace(old, new)))


@pytest.mark.slow
def test_a_history_with_no_prices_is_refused(small):
    (small / "history/prices.csv").unlink()
    write_fuel(
        small / "history/thermal_fuel_costs.csv", {(2024, w): (9, 9, 9) for w in range(1, 53)}
    )
    with pytest.raises(
        marketsim.InputError, match="span A: the history has no prices from 2024-07"
    ):
        marketsim.calibrate(write_study(small))


def test_a_study_of_the_game_takes_no_history(tmp_path):
    with pytest.raises(marketsim.InputError, match=r"history: .* is a study of the repeated game"):
        marketsim.calibrate(write_study(tmp_path, "games = 1"), history=tmp_path)
    with pytest.raises(marketsim.InputError, match="did you mean 'nz19'"):
        marketsim.calibrate("nz91")


def test_check_says_how_many_runs_a_study_takes(small):
    lines = describe(str(write_study(small)), {}, None, None)
    assert f"  {LEVEL}: from 100, log scale 0.4" in "\n".join(lines)
    assert "  At most 18 runs to search, and 4 to score" in lines  # 2 x 3 + 3 x (2 + 1 + 1)


@pytest.mark.slow
def test_the_built_in_study_is_sound():
    plan = FitPlan(read_fit_study(locate_study("nz19")))
    assert [(span.name, span.days) for span in plan.spec.fit] == [
        ("2017", 365),
        ("2020", 366),
        ("2024", 366),
    ]


def searched(model, spans, rounds, least=(-9, -9), most=(9, 9), prior=0.0):
    """The fit on all spans, and those that leave out each. A model may give None, for a failure."""
    search = Search(np.array(least, float), np.array(most, float), prior)
    without = [Fit(tuple(s for s in spans if s != out)) for out in spans if len(spans) > 1]
    fits = [Fit(tuple(spans), without), *without]

    def run(runs):
        found = {(span, point): model(span, np.array(point)) for span, point in runs}
        return {key: value for key, value in found.items() if value is not None}

    search.begin(fits, run([(s, p) for s in spans for p in (search.origin, *search.probes)]))
    for number in range(1, rounds + 1):
        search.take_round(number, fits, run)
    return fits


def test_a_linear_model_reaches_the_ridge_estimate_in_one_step_and_stops():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(20, 2)), rng.normal(size=20)
    (fit,) = searched(lambda _, z: x @ z - y, "A", rounds=5, prior=3)
    assert fit.best.point == approx(np.linalg.solve(x.T @ x + 3 * np.eye(2), x.T @ y), abs=1e-5)
    assert len(fit.steps) == 2


def test_a_bound_holds_and_the_other_parameter_makes_up_for_it():
    (fit,) = searched(lambda _, z: np.array([z[0] + z[1] - 1, z[0] - 1]), "A", 3, most=(0.25, 9))
    assert fit.best.point == approx((0.25, 0.75), abs=1e-5)


def curved(span, z, truth=(1.6, -1.2)):
    """With a roughness of 0.05, which makes the slope over a short step meaningless."""
    x = np.linspace(-1, 1, 30) + ord(span) % 3 / 2
    rough = 0.05 * np.sin(1000 * (z[0] + 3 * z[1] + x))
    return 3 * (np.exp((z[0] + z[1] * x) / 3) - np.exp((truth[0] + truth[1] * x) / 3)) + rough


def test_a_curved_and_rough_model_is_fitted():
    for fit in searched(curved, "ABC", rounds=6):
        assert fit.best.point == approx((1.6, -1.2), abs=0.05)
        assert fit.best.loss == min(step.loss for step in fit.steps)


def test_no_step_of_a_left_out_fit_depends_on_its_span():
    usual = searched(curved, "ABC", rounds=4)
    other = searched(lambda s, z: curved(s, z, (0, 1)) if s == "C" else curved(s, z), "ABC", 4)
    assert [a.steps == b.steps for a, b in zip(usual, other, strict=True)] == [0, 0, 0, 1]


def test_a_step_whose_run_fails_is_refused_and_the_next_is_shorter():
    (fit,) = searched(lambda _, z: None if z[0] > 1.2 else z - [1.6, 0], "A", rounds=2)
    assert [step.accepted for step in fit.steps] == [True, False, True]
    assert 0.6 < fit.best.point[0] <= 0.8


def test_residuals_by_hand(small):
    """The lake holds 100 GWh, and the peaker can make 4.8 GWh a day. Two prices are lacking."""
    sides = {"price": (121, 100), "storage_gwh": (50, 60), "thermal_gwh": (1.72, 1)}
    days = pd.DataFrame(index=pd.date_range("2024-01-01", periods=7))
    for name, (simulated, real) in sides.items():
        days = days.assign(**{f"simulated_{name}": simulated, f"real_{name}": float(real)})
    days.iloc[:2, :2] = [9000, np.nan]
    found = scores.residuals(days, load_scenario(small / "scenario"), Weights(storage=4))
    assert found == approx([1 * (5 / 56) ** 0.5, -2 * (4 / 8) ** 0.5, 3 * (1 / 8) ** 0.5])


def test_the_regression_finds_an_exact_law_in_a_span_that_it_has_not_seen():
    rng = np.random.default_rng(1)

    def year(start):
        storage, gas = (np.repeat(rng.uniform(0, 100, 20), 7) for _ in range(2))
        table = {"real": (9 - 0.05 * storage + 0.1 * gas) ** 2, "storage": storage, "gas_cost": gas}
        return pd.DataFrame(table, pd.date_range(start, periods=140))

    seen, unseen = year("2017-01-01"), year("2020-01-01")
    assert scores.regression([seen], unseen)["rmse"] == approx(0, abs=1e-6)
    assert scores.regression([seen], unseen.assign(real=unseen.real + 7))["bias"] == approx(-7)
    assert scores.constant([seen], unseen)["bias"] == approx(seen.real.mean() - unseen.real.mean())

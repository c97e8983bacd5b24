"""The environments keep Gymnasium's contract, and are the market that `run` runs."""

import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from folders import SHORT, folder
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

import marketsim
from marketsim import InputError
from marketsim.environments import DiscreteActions, evaluate, parallel_env
from marketsim.environments.vector import MarketVectorEnv
from marketsim.formats.scenario.folder import load_scenario

KINDS = ("Auction", "Predispatch", "Reservoir")
QUICK = {
    "Auction": {"days": 2},
    "Predispatch": {"days": 1, "settings": SHORT},
    "Reservoir": {"days": 4, "step_days": 1},
}
PWL = {"rules.offer_format": "pwl"}
GDX = "vspd/NRSS_202501271000"


def make(kind, **options):
    given = QUICK[kind] | options
    given["settings"] = QUICK[kind].get("settings", {}) | options.get("settings", {})
    return gymnasium.make(f"marketsim/{kind}-v0", **given)


def play(env, steps=10**9, seed=0):
    """Random actions, to the end of the episode at most. Returns each step's numbers."""
    rng, rows, done = np.random.default_rng(seed), [], False
    while not done and len(rows) < steps:
        # A fifth of the numbers lie at each bound.
        action = rng.uniform(-1.7, 1.7, env.action_space.shape).clip(-1, 1)
        seen, reward, terminated, done, info = env.step(action)
        assert env.observation_space.contains(seen)
        assert terminated is False
        rows.append([*seen, reward, *info.values()])
    return np.array(rows)


def gdx(data):
    return next(path for path in data(GDX).iterdir() if ".gdx" in path.name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in KINDS),
        ("Auction", {"action": "bands", "settings": PWL}),
        ("Predispatch", {"action": "bands", "scenario": "two-generator"}),
        ("Reservoir", {"action": "release"}),
    ],
)
def test_gymnasiums_checker_has_nothing_to_say(kind, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(kind, **options).unwrapped)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_pettingzoos_checkers_have_nothing_to_say(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parallel_api_test(parallel_env(kind.lower(), **QUICK[kind]), 60)
        parallel_seed_test(lambda: parallel_env(kind.lower(), **QUICK[kind]), 10)


@pytest.mark.slow
def test_the_module_form_needs_no_import():
    code = "import gymnasium; gymnasium.make('marketsim.environments:marketsim/Auction-v0')"
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)


def test_a_period_by_hand(tmp_path):
    """B marks $50 up by $100, and sells the 50 MW that A cannot. At $250, C takes its place."""
    env = make("Auction", scenario=folder(tmp_path), firm="B", days=1)
    assert env.unwrapped.action_names == ["markup/Mid"]
    env.reset(seed=0)
    _, reward, _, _, info = env.step([0.5])
    assert reward == pytest.approx(2500)
    expected = {"profit": 2500, "revenue": 3750, "cost": 1250, "energy_mwh": 25, "water": 0}
    assert {part: info[part] for part in expected} == pytest.approx(expected)
    assert env.step([1])[1] == 0
    seen = dict(zip(env.unwrapped.observation_names, env.step([0])[0], strict=True))
    assert seen["last_price"] == pytest.approx(200 / 400)
    assert seen["last_output"] == -1


@pytest.mark.parametrize(
    ("kind", "start", "days", "steps"),
    [
        ("Auction", "2024-04-07", 1, 50),
        ("Predispatch", "2024-09-29", 1, 46),
        ("Reservoir", "2024-04-06", 3, 3),
    ],
)
def test_time_limits_truncate(kind, start, days, steps):
    env = make(kind)
    env.reset(seed=0, options={"start": start, "days": days})
    assert len(play(env)) == steps
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(env.action_space.sample())


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["marginal-cost", "water-value", "price-chasing", "roth-erev"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_built_in_agent_earns_what_it_does_in_a_run(kind, strategy):
    env = make(kind, firm="Genesis")
    earned = evaluate(env, strategy, [5]).loc[5]
    run = {"days": QUICK[kind]["days"], "seed": 5, "settings": env.unwrapped.settings}
    results = marketsim.run("nz19-2024", agents={"Genesis": strategy}, **run)
    # An environment has no count of starts, and their cost is part of `cost`.
    expected = results.firms.set_index("firm").loc["Genesis"].drop(["starts", "start_cost"])
    assert earned[expected.index].to_dict() == pytest.approx(expected.to_dict(), abs=0.005)
    assert earned.profit > 1e5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "scenario", "settings"),
    [
        ("Auction", "nz19-2008", {"rules.gate_closure": "2h", "rules.dispatch_every": "10min"}),
        ("Auction", "nz19-2024", {"rules.reserve": True}),
        ("Predispatch", "nz19-2008", {"rules.short_every": "15min"}),
        ("Predispatch", "nz19-2024", {"hydro.rivers": True, "rules.gate_closure": "45min"}),
    ],
)
def test_so_it_does_under_other_rules(kind, scenario, settings):
    env = make(kind, scenario=scenario, settings=settings, days=1, firm="Contact")
    run = {"days": 1, "seed": 2, "settings": env.unwrapped.settings}
    results = marketsim.run(scenario, agents={"Contact": "price-chasing"}, **run)
    profit = results.firms.set_index("firm").profit["Contact"]
    assert evaluate(env, "price-chasing", [2]).reward[2] == pytest.approx(profit, abs=0.005)


@pytest.mark.slow
def test_parallel_firms_earn_what_they_do_in_a_run():
    chosen = {"Genesis": "roth-erev", "Meridian": "price-chasing", "Nova": "marginal-cost"}
    env = parallel_env("predispatch", firms=list(chosen), **QUICK["Predispatch"])
    env.reset(seed=3)
    totals = dict.fromkeys(chosen, 0)
    while env.agents:
        for firm, reward in env.step(chosen)[1].items():
            totals[firm] += reward
    results = marketsim.run("nz19-2024", days=1, seed=3, settings=SHORT, agents=chosen)
    expected = results.firms.set_index("firm").profit[list(chosen)].to_dict()
    assert totals == pytest.approx(expected, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("Auction", {"days": 16, "firm": "Genesis"}),
        ("Auction", {"scenario": "nz19-2008", "firm": "Contact", "value_water": True}),
        ("Auction", {"rivals": "marginal-cost", "settings": {"hydro.opening_gwh": 5}}),
        ("Auction", {"settings": {"hydro.opening_gwh": 4449, "hydro.inflow_scale": 3}}),
        ("Auction", {"settings": {"strategies.water-value.fuel_power": 1}}),
        ("Auction", {"settings": PWL | {"rules.offer_cap": 400}}),
        ("Auction", {"action": "bands", "settings": {"rules.offer_format": "mixed"}}),
        ("Auction", {"scenario": "two-generator", "settings": {"rules.offer_format": "mixed"}}),
        ("Auction", {"settings": {"rules.bands": 2, "rules.constrained_on": False}}),
        ("Reservoir", {"days": 9, "step_days": 7, "start": "2024-07-28"}),
        ("Reservoir", {"action": "release", "firm": "Mercury"}),
    ],
)
def test_the_batch_gives_the_clocks_answer(kind, options):
    batched, clocked = make(kind, **options), make(kind, **options)
    assert np.allclose(batched.reset(seed=7)[0], clocked.reset(seed=7)[0], atol=1e-6)
    assert clocked.unwrapped.view.name == clocked.unwrapped.firm
    assert batched.unwrapped._batch
    assert not clocked.unwrapped._batch
    size, ours, theirs = batched.observation_space.shape[0], play(batched), play(clocked)
    assert ours[:, :size] == pytest.approx(theirs[:, :size], abs=1e-6)
    assert ours[:, size:] == pytest.approx(theirs[:, size:], abs=0.005)


def test_the_clock_can_take_over_part_of_the_way(tmp_path):
    outages = "line,start,end\nL,2024-07-01 01:10,2024-07-01 03:40"
    path = folder(
        tmp_path,
        nodes="name,flat_mw\nN,150\nS,0",
        lines="name,from_node,to_node,capacity_mw,reactance\nL,S,N,80,0.1",
        plants="name,firm,node,capacity_mw,cost\nBase,A,S,100,10\nMid,B,N,200,50",
        outages=outages,
    )
    first, second = (make("Auction", scenario=path, firm="B", days=1) for _ in range(2))
    for env in (first, second):
        env.reset(seed=0)
        play(env, 2)
    assert second.unwrapped.view.time.isoformat() == "2024-07-01T00:30:00+12:00"
    ours = play(first)
    assert ours == pytest.approx(play(second), abs=1e-6)
    assert ours[:, -2].max() == 75  # MWh, with the line out


def test_a_subclass_of_a_steady_strategy_is_asked_every_period(tmp_path):
    from marketsim.agents.marginal_cost import MarginalCost

    class Evenings(MarginalCost):
        def offer(self, view):
            return view.offers([[100]], [[300 if view.time.hour == 18 else 10]])

    env = make("Auction", scenario=folder(tmp_path), firm="B", rivals={"A": Evenings()}, days=1)
    assert evaluate(env, lambda seen: [0], [0]).profit[0] == pytest.approx(100 * (200 - 50))


def test_many_periods_at_once_are_the_worlds_own():
    settings = {"forecasts.demand.bias": 0.02}
    scenario = load_scenario("nz19-2024", settings)
    first, count = scenario.span[0] // 30 + 7, 1700  # across two blocks of outages
    real, expected = scenario.world(4).half_hours(first, count)
    world = scenario.world(4)
    for t in range(count):
        minute = 30 * (first + t)
        pairs = (real, world.actual(minute, 30)), (expected, world.forecast(minute - 30, 2)[1:])
        for many, one in pairs:
            for name, array in vars(one).items():
                assert np.abs(getattr(many, name)[t] - array[0]).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Auction", "Reservoir"])
def test_the_vector_version_behaves_as_separate_environments_do(kind):
    name, options = f"marketsim/{kind}-v0", QUICK[kind] | {"days": 1}
    native = gymnasium.make_vec(name, 3, **options)
    separate = gymnasium.make_vec(name, 3, vectorization_mode="sync", **options)
    assert isinstance(native, MarketVectorEnv)
    assert native.action_space == separate.action_space
    native.action_space.seed(0)
    steps = [(native.reset(seed=4), separate.reset(seed=4))]
    for _ in range(52 if kind == "Auction" else 5):  # through a reset
        action = native.action_space.sample()
        steps.append((native.step(action), separate.step(action)))
    for (*ours, our_info), (*theirs, their_info) in steps:
        assert our_info.keys() == their_info.keys()
        for a, b in zip(ours, theirs, strict=True):
            assert a.dtype == b.dtype
            assert np.allclose(a, b, rtol=1e-9, atol=1e-5)
        assert all(np.allclose(our_info[k], their_info[k], atol=1e-4) for k in our_info)
    twin, action = pickle.loads(pickle.dumps(native)), native.action_space.sample()
    assert np.array_equal(twin.step(action)[1], native.step(action)[1])


def test_the_vector_version_takes_back_its_own_seeds():
    envs = gymnasium.make_vec("marketsim/Auction-v0", np.int64(2), days=1)
    envs.reset(seed=np.int64(0))
    seen, info = envs.reset()
    assert np.array_equal(envs.reset(seed=info["seed"])[0], seen)
    assert len(envs.get_attr("observation_names")[1]) == seen.shape[1]


def test_a_table_of_rules_adds_to_the_auctions_own():
    rules = make(
        "Auction", settings={"rules": {"bands": 3}}
    ).unwrapped.setting.scenario.settings.rules
    assert (rules.bands, rules.long_periods) == (3, 0)


def test_the_vector_version_takes_any_rivals():
    envs = gymnasium.make_vec("marketsim/Auction-v0", 2, rivals="roth-erev", days=1)
    one = make("Auction", rivals="roth-erev", days=1)
    envs.reset(seed=0), one.reset(seed=1)
    assert envs.step(np.zeros(envs.action_space.shape))[1][1] == one.step(np.zeros(7))[1]


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_fixes_an_episode_whatever_came_before(kind):
    env, episodes = make(kind), []
    for seed in (1, 2, 1):
        env.reset(seed=seed)
        episodes.append(play(env))
    assert np.array_equal(episodes[0], episodes[2])
    assert not np.array_equal(episodes[0], episodes[1])


@pytest.mark.slow
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in KINDS),
        ("Auction", {"rivals": "roth-erev", "days": 1}),
        ("Auction", {"settings": {"engine": "highs", "hydro.rivers": True}, "days": 1}),
    ],
)
def test_a_copy_continues_exactly(kind, options, clone):
    env = make(kind, **options)
    env.reset(seed=1)
    play(env, 2)
    twin = clone(env)
    assert np.array_equal(play(env, seed=1), play(twin, seed=1))
    assert np.array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize("action", ["markups", "bands"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        PWL,
        {"rules.offer_format": "mixed", "rules.offer_cap": 333.33, "rules.price_tick": 0},
        {"rules.bands": 1, "rules.price_tick": 5, "rules.mw_tick": 10},
    ],
)
@pytest.mark.parametrize(("scenario", "firm"), [("nz19-2024", "Genesis"), ("two-generator", None)])
def test_every_action_is_a_legal_offer(scenario, firm, settings, action):
    options = {"scenario": scenario, "firm": firm, "settings": settings, "action": action}
    env = make("Predispatch", rows=3, max_markup=2000, **options).unwrapped
    env.reset(seed=0)
    book, decisions = env._episode.market.book, []
    submit = book.submit
    book.submit = lambda *sent: decisions.append(submit(*sent)) or decisions[-1]
    play(env, 20)
    own = env.setting.plants[0]
    assert sum(np.isin(each.accepted.plant, own).sum() for each in decisions) > 30
    assert [reason for each in decisions for reason in each.reasons] == []


def test_full_bands_say_what_they_are_documented_to(tmp_path):
    settings = {"rules.bands": 2, "rules.offer_format": "mixed"}
    env = make(
        "Predispatch", scenario=folder(tmp_path), firm="B", action="bands", settings=settings
    )
    env.reset(seed=0)
    near = [-0.5, 0, 0, 0, -0.6, 1]  # 25 MW from $250, half way to $1,000; 50 MW from $40 to $250
    env.step([*near, 1, -1, -1, -1, 1, -1])  # and later, 100 MW at $0
    book = env.unwrapped._episode.market.book
    closed, later = (book.submitted[book.first_open - book.first_period + t, 1] for t in (-1, 0))
    assert np.allclose(
        [closed.mw, closed.price, closed.end_price], [[50, 25], [40, 250], [250, 625]]
    )
    assert np.allclose([later.mw, later.end_price], [[100, 0], [0, 0]])


@pytest.mark.parametrize("kind", KINDS)
def test_observations_stay_in_bounds_in_scarcity(kind):
    env = make(kind, days=1 + (kind == "Reservoir"), settings={"demand.scale": 3})
    env.reset(seed=0)
    assert play(env)[:, env.unwrapped.observation_names.index("last_price")].max() > 0.98


def test_and_at_negative_prices(tmp_path):
    plants = "name,firm,node,capacity_mw,cost,ramp_down_mw_per_hour\nSlow,A,N,300,10,1"
    toml = "[demand]\nmean_mw = 200\nvariability = 0.5"
    env = make(
        "Auction", scenario=folder(tmp_path, toml, plants=plants, nodes="name,load_share\nN,1")
    )
    env.reset(seed=0)
    lowest = play(env)[:, env.unwrapped.observation_names.index("last_price")].min()
    assert lowest == pytest.approx(-1000 / 1200)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("change", ["outage", "inflow", "offers", "demand"])
def test_observations_hold_nothing_of_the_hidden_future(tmp_path, kind, change):
    """Two worlds part as August starts. Nothing seen before then tells them apart."""
    tables = {
        "plants": "name,firm,node,capacity_mw,cost,lake\nDam,A,N,100,1,L\nMid,B,N,100,500,",
        "lakes": "name,capacity_gwh\nL,100",
        "nodes": "name,flat_mw\nN,0",
    }
    seen = []
    for other in (False, True):
        hidden = {
            name: other and name == change for name in ("outage", "inflow", "offers", "demand")
        }
        inflows = [f"{m},L,{50 + 40 * (hidden['inflow'] and m == 8)}" for m in range(1, 13)]
        days = [("2024-07-30", 0), ("2024-07-31", 0), ("2024-08-01", 1), ("2024-08-02", 1)]
        load = [
            f"{day},{period},N,{150 + 80 * (later and hidden['demand'])}"
            for day, later in days
            for period in range(1, 49)
        ]
        offers = [
            f"Mid,{day},1,100,{500 + 99 * (later and hidden['offers'])}" for day, later in days
        ]
        (root := tmp_path / str(other)).mkdir()
        path = folder(
            root,
            'demand = {files = ["load.csv"], smooth = false}\nstrategies.replay.file = "sent.csv"',
            inflows="\n".join(["month,lake,mw", *inflows]),
            load="\n".join(["trading_date,trading_period,node,mw", *load]),
            sent="\n".join(["plant,trading_date,band,mw,price", *offers]),
            outages="plant,start,end,kind"
            + hidden["outage"] * "\nDam,2024-08-01 00:00,2024-08-01 09:00,forced",
            # A forecast is a trader's to know, so it is the same in both.
            **({"forecasts": "node,lead,mw\nN,48h,150"} if change == "demand" else {}),
            **tables,
        )
        # Replayed offers for later periods are in the book early, where only schedules show them.
        unpublished = (
            {"rules.long_periods": 0, "rules.short_periods": 0} if change == "offers" else {}
        )
        rivals = "replay" if change == "offers" else None
        options = {"start": "2024-07-31", "days": 2, "settings": unpublished}
        env = make(kind, scenario=path, firm="A", rivals=rivals, **options)
        size = env.observation_space.shape[0]
        seen.append(np.vstack([env.reset(seed=0)[0], play(env)[:, :size]]))
    before = {"Auction": 49, "Predispatch": 51, "Reservoir": 2}[kind]
    assert np.array_equal(seen[0][:before], seen[1][:before])
    assert not np.array_equal(seen[0][before:], seen[1][before:])


def test_draining_the_lake_is_not_free(tmp_path):
    """Water is worth $80 and the price is $50, so each MWh that is let go loses $30."""
    path = folder(
        tmp_path,
        "[hydro]\nterminal_values = [[100, 80]]",
        plants="name,firm,node,capacity_mw,cost,lake\nDam,A,N,100,0,L\nMid,B,N,200,50,",
        lakes="name,capacity_gwh\nL,100",
        inflows="\n".join(["month,lake,mw", *(f"{month},L,10" for month in range(1, 13))]),
    )
    hours, inflow = 4 * 24, 10 * 80
    for action, mw in (("water-value", (100, 0)), ("release", (0, 100))):
        env = make("Reservoir", scenario=path, action=action)
        for number, output in zip((-1, 1), mw, strict=True):
            earned = evaluate(env, lambda seen, number=number: [number], [0]).loc[0]
            assert earned.profit == pytest.approx(hours * output * 50)
            assert earned.reward == pytest.approx(hours * (inflow - 30 * output))
    assert evaluate(env, lambda seen: [-0.5], [0]).energy_mwh[0] == pytest.approx(hours * 25)


@pytest.mark.parametrize("each", [False, True])
def test_discrete_actions(tmp_path, each):
    env = DiscreteActions(make("Auction", scenario=folder(tmp_path), firm="B"), [0, 0.25, 1], each)
    env.reset(seed=0)
    rewards = [env.step([level] if each else level)[1] for level in range(3)]
    assert rewards == pytest.approx([0, 50 * 25, 0])
    with pytest.raises(InputError, match="is not in"):
        env.step([3] if each else 3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_rendering_changes_no_result(kind):
    drawn, plain = make(kind, render_mode="rgb_array"), make(kind)
    drawn.reset(seed=0), plain.reset(seed=0)
    assert bool(drawn.unwrapped._batch) == (kind != "Predispatch")  # trainers ask and never draw
    before = drawn.render()
    assert play(drawn, 4) == pytest.approx(play(plain, 4), abs=0.005)
    assert before.shape == drawn.render().shape == (320, 1000, 3)
    assert (before != drawn.render()).mean() > 0.005


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Auction", "Predispatch"])
def test_a_real_case(data, kind):
    env = gymnasium.make(f"marketsim/{kind}-v0", scenario=gdx(data))
    firm, settings = env.unwrapped.firm, env.unwrapped.settings
    results = marketsim.run(gdx(data), settings=settings, seed=0)
    revenue = results.firms.set_index("firm").revenue[firm]
    assert evaluate(env, "replay", [0]).revenue[0] == pytest.approx(revenue, abs=0.005)
    env.reset(seed=0)
    play(env, 1)
    twin = pickle.loads(pickle.dumps(env))
    assert np.array_equal(play(env, 2), play(twin, 2))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("Auction", {"firm": "Meridan"}, "did you mean 'Meridian'"),
        ("Auction", {"rival": "roth-erev"}, "did you mean 'rivals'"),
        ("Auction", {"rivals": "rotherev"}, "did you mean 'roth-erev'"),
        ("Auction", {"rivals": {"Benmore": "roth-erev"}}, "Benmore is the learner's"),
        ("Auction", {"action": "release"}, "expected markups or bands"),
        ("Auction", {"rows": 2}, "only the predispatch"),
        ("Auction", {"max_markup": float("nan")}, "max_markup"),
        ("Auction", {"firm": "Independents"}, "must-run"),
        ("Reservoir", {"firm": "Nova"}, "no plant on a lake"),
        ("Reservoir", {"scenario": "two-generator"}, "no lakes"),
    ],
)
def test_bad_arguments_are_explained(kind, options, message):
    with pytest.raises(InputError, match=message):
        make(kind, **options)


@pytest.mark.parametrize(
    ("action", "message"),
    [([0, 0], r"shape \(1,\)"), ([np.nan], "NaN"), ({}, "expected"), ("x", "unknown strategy")],
)
def test_bad_actions_are_explained_and_cost_nothing(tmp_path, action, message):
    env = make("Auction", scenario=folder(tmp_path), firm="B").unwrapped
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        env.step(action)
    assert env.step([7])[1] == env.step([1])[1] == 0
    assert env.step([0.5])[1] == pytest.approx(2500)

"""What published files give a run of nz19, what they must not, and its fleet by date."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from history_files import (
    DAY,
    EXPORT,
    GENERATION,
    REGISTER,
    generation_rows,
    load,
    recorded,
    said,
    stations,
    values,
    write,
    write_export,
    write_fuel,
    write_generation,
)

import marketsim
from marketsim.cli.inspection import describe
from marketsim.formats.history.archive import save_archive
from marketsim.formats.scenario.folder import load_scenario
from marketsim.system.errors import InputError
from marketsim.world.world import World

SCALE = 0.973  # nz19's generation_scale
TOTAL_MW = sum(mw for _, _, mw in stations().values())
SOUTH = ["STK", "KIK", "IGH", "ISL", "TWZ", "ROX", "HWB", "TIW", "MAN"]


def national(scenario):
    return recorded(scenario, "demand").sum(axis=1, min_count=1).to_numpy()


def assert_same_records(one, other):
    assert [r.names for r in one.records] == [r.names for r in other.records]
    for mine, theirs in zip(one.records, other.records, strict=True):
        np.testing.assert_array_equal(mine.values, theirs.values)


@pytest.mark.slow
@pytest.mark.parametrize("day", [DAY, date(2024, 9, 29), date(2025, 4, 6)])
def test_demand_is_total_generation_less_losses_in_every_period(tmp_path, day):
    count = {8: 48, 9: 46, 4: 50}[day.month]
    write_generation(tmp_path, stations(benmore=3000 + np.arange(count)), [day])
    scenario = load(tmp_path, day)
    assert national(scenario) == pytest.approx(SCALE * (TOTAL_MW + np.arange(count)))
    potential = recorded(scenario, "potential")
    assert potential.loc[0, ["Te Uku", "Tararua", "Mahinerangi"]].tolist() == [10, 20, 0]
    assert "Benmore" not in potential


def test_demand_from_grid_export_adds_losses_and_embedded_plant(tmp_path):
    write_generation(tmp_path, stations(mill_creek=50, west_wind=100, te_uku=7))
    write_export(tmp_path)
    demand = recorded(load(tmp_path), "demand").loc[0] / SCALE
    with_losses = 200 * (1 + 0.0368 * 3800 / 4430)
    assert demand["KIK"] == pytest.approx(with_losses)
    assert demand["HLY"] == pytest.approx(with_losses + 7)
    assert demand["HAY"] == pytest.approx(with_losses + 22)  # the rest of Mill Creek's is exported


@pytest.mark.slow
@pytest.mark.parametrize("has_export", [True, False])
def test_large_hydro_thermal_and_prices_drive_nothing(tmp_path, has_export):
    moved = 123.4567 * np.sin(np.arange(48)) ** 2
    if has_export:
        changed = stations(benmore=1, huntly_e3p=400, highbank=0, stratford=None)
    else:
        changed = stations(benmore=3000 - moved, huntly_e3p=10 + moved)
    for name, found, price in (("a", stations(), 50), ("b", changed, 900)):
        write_generation(tmp_path / name, found)
        write(tmp_path / name / "prices.csv", "date,price", f"{DAY},{price}")
        if has_export:
            write_export(tmp_path / name)
    one, other = load(tmp_path / "a"), load(tmp_path / "b")
    assert_same_records(one, other)
    assert not one.real["generation"].equals(other.real["generation"])
    assert other.real["prices"]["price"].tolist() == [900]


@pytest.mark.slow
def test_a_later_month_changes_nothing_earlier(tmp_path):
    last = date(2024, 8, 31)
    tables = []
    for name, mw in (("a", 30), ("b", 90)):
        write_generation(tmp_path / name, stations(new=("OTA2201", "wind", 20)), [last])
        later = stations(new=("OTA2201", "wind", mw), benmore=40 * mw, te_uku=mw)
        write_generation(tmp_path / name, later, [last + timedelta(days=1)])
        scenario = load(tmp_path / name, last, days=2)
        tables.append(
            pd.concat([recorded(scenario, q) for q in ("demand", "potential", "capacity")])
        )
    pd.testing.assert_frame_equal(*(table[table.index < 48] for table in tables), check_exact=True)
    assert not tables[0].equals(tables[1])


def test_a_file_without_huntly_gives_no_demand(tmp_path):
    write_generation(tmp_path, stations(huntly_1_4=None, huntly_e3p=None, huntly_p40=None))
    scenario = load(tmp_path)
    assert recorded(scenario, "demand").empty
    assert said(scenario, "huntly_e3p", "too low to be used as demand")
    assert recorded(scenario, "potential").loc[0, "Te Uku"] == 10
    assert "coal" not in set(scenario.real["generation"]["fuel"])


def test_stations_that_the_file_lacks(tmp_path):
    write_generation(tmp_path, stations(huntly_e3p=None, matahina=None, mill_creek=None))
    scenario = load(tmp_path)
    # Huntly 5 was idle, and Mill Creek cancels. The market still dispatches Matahina's 28 MW.
    assert national(scenario) == pytest.approx(SCALE * (TOTAL_MW - 30 + 28))
    assert recorded(scenario, "potential").loc[0, "Mill Creek"] == 0
    assert said(scenario, "huntly_e3p", "idle")
    assert said(scenario, "matahina", "typical")
    assert said(scenario, "Mill Creek", "0 MW")

    write_export(tmp_path)
    scenario = load(tmp_path)
    assert "Mill Creek" not in recorded(scenario, "potential")
    assert said(scenario, "Mill Creek", "drawn")


def test_output_above_capacity_comes_off_demand_at_its_node(tmp_path):
    write_generation(tmp_path / "a", stations(te_uku=66, benmore=3020))
    write_generation(tmp_path / "b", stations(te_uku=86))
    within, above = load(tmp_path / "a"), load(tmp_path / "b")
    assert recorded(above, "potential").loc[0, "Te Uku"] == 66
    gap = (recorded(within, "demand") - recorded(above, "demand")).loc[0]
    assert gap[gap != 0].to_dict() == pytest.approx({"HLY": 20})
    assert said(above, "Te Uku (0.48 GWh)")


def test_a_renamed_station_keeps_its_plant_even_within_a_month(tmp_path):
    renamed = stations(te_uku=None, huntly_1_4=None, tehuka=None)
    renamed |= {"raglan": ("TWH0331", "wind", 33), "rankines": ("HLY2201", "CLG", 10)}
    renamed |= {"binary": ("WRK0332", "geothermal", 10)}
    rows = generation_rows(stations()) + generation_rows(renamed, DAY + timedelta(days=1))
    write(tmp_path / "202408_Generation_MD.csv", GENERATION, *rows)
    scenario = load(tmp_path, days=2)
    assert recorded(scenario, "potential").loc[[0, 48], "Te Uku"].tolist() == [10, 33]
    assert national(scenario)[48] == pytest.approx(SCALE * (TOTAL_MW + 23))
    assert said(scenario, "raglan is Te Uku", "rankines is Huntly 1", "binary is Te Huka")
    assert not scenario.settings.structure.plants


def test_two_renamed_stations_at_one_point_keep_a_plant_each(tmp_path):
    found = stations(rotokawa=None, tehuka=None)
    found |= {"geo_1": ("WRK0331", "geothermal", 12), "te_huka_a": ("WRK0331", "geothermal", 20)}
    found |= {"geo_2": ("WRK0331", "geothermal", 5)}
    write_generation(tmp_path, found)
    scenario = load(tmp_path)
    mw = recorded(scenario, "potential").loc[0]
    assert mw[["Rotokawa", "Te Huka", "geo_2"]].tolist() == [12, 20, 5]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changed", "plant"),
    [
        ({"benmore": None, "dam": ("ZZZ2201", "hydro", 3000)}, "dam is Benmore"),
        ({"benmore": 1000, "benmore_2": ("BEN2201", "hydro", 2000)}, "benmore_2 is Benmore"),
        ({"stratford": None, "sfd": ("SFD2201", "Gas&Oil", 10)}, "sfd is Stratford peakers"),
        ({"huntly_1_4": None, "rankines": ("HLY2201", "gas", 10)}, "rankines is Huntly 1"),
    ],
)
def test_dispatched_plant_under_another_code_drives_nothing(tmp_path, changed, plant):
    write_generation(tmp_path / "usual")
    write_generation(tmp_path / "changed", stations(**changed))
    scenario = load(tmp_path / "changed")
    assert_same_records(scenario, load(tmp_path / "usual"))
    assert said(scenario, plant)


def test_faults_of_a_day_are_noted(tmp_path):
    found = stations(southdown=("SWN2201", "gas", 100))
    no_huntly = {code: each for code, each in found.items() if each[0] != "HLY2201"}
    zeros = {code: (point, fuel, 0) for code, (point, fuel, _) in found.items()}
    days = enumerate([found, no_huntly, zeros])
    rows = [row for n, each in days for row in generation_rows(each, DAY + timedelta(days=n))]
    write(tmp_path / "202408_Generation_MD.csv", GENERATION, *rows)
    scenario = load(tmp_path, days=3)
    expected = [SCALE * (TOTAL_MW + 100), SCALE * (TOTAL_MW + 70), np.nan]
    assert national(scenario)[::48] == pytest.approx(expected, nan_ok=True)
    assert said(scenario, "southdown (4.80 GWh)")
    assert said(scenario, "no rows at HLY2201 on 2024-08-06")
    assert said(scenario, "nothing but 0 on 2024-08-07")


@pytest.mark.slow
def test_a_note_names_every_station_that_is_missing(tmp_path):
    gone = [code for code, (_, fuel, _) in stations().items() if fuel in ("wind", "geothermal")]
    write_generation(tmp_path, stations(**dict.fromkeys(gone)))
    scenario = load(tmp_path)
    plants = [p.name for p in scenario.system.plants if p.fuel in ("wind", "geothermal")]
    assert len(plants) > 20
    assert said(scenario, "0 MW", *plants)


@pytest.mark.slow
def test_check_says_that_demand_is_from_history(tmp_path):
    write_generation(tmp_path)
    lines = describe("nz19", {"run.start": DAY, "history.folders": [str(tmp_path)]}, "", None)
    assert any("Demand: from history" in line for line in lines)


@pytest.mark.slow
def test_dates_beyond_the_scenarios_years():
    with pytest.raises(InputError, match=r"run\.start: nz19 has no \w+ price before 2017-01-01"):
        load_scenario("nz19", {"run.start": date(2007, 7, 1)})
    prices = {f"fuels.price_per_gj.{fuel}": 5 for fuel in ("coal", "gas", "diesel")}
    assert said(load_scenario("nz19", {"run.start": date(2007, 7, 1)} | prices), "earlier years")
    assert said(load_scenario("nz19", {"run.start": date(2030, 7, 1)}), "end on 2026-10-01")
    assert not load_scenario("nz19", {"run.start": date(2026, 12, 31), "run.days": 1}).notes


def test_unknown_stations_become_plant_and_keep_their_energy(tmp_path):
    new = {"gale": ("TWH0331", "wind", 40), "dam": ("ROX2201", "hydro", 25)}
    write_generation(tmp_path, stations(**new, tide=("ZZZ2201", "Tidal", 7.5)))
    scenario = load(tmp_path)
    plants = {p.name: (p.node, p.fuel) for p in scenario.system.plants if p.name.islower()}
    assert plants == {"gale": ("HLY", "wind"), "dam": ("ROX", "hydro"), "tide": ("OTA", "other")}
    first = scenario.periods.start * 30
    offered = World(scenario.inputs, 0).potential.at(np.array([first]))[0]
    mw = dict(
        zip(scenario.system.fleet.names, offered * scenario.system.fleet.capacity_mw, strict=True)
    )
    assert [mw[name] for name in ("gale", "dam", "tide", "Te Uku")] == pytest.approx(
        [40, 25, 7.5, 10]
    )
    assert said(scenario, "gale (wind, at HLY)")
    assert said(scenario, "no node for tide")


@pytest.mark.slow
def test_results_with_an_unknown_station_run_again_without_the_files(tmp_path):
    path = write_generation(tmp_path / "files", stations(dam=("ROX2201", "hydro", 25)))
    quick = {"engine": "highs", "rules.long_periods": 0, "rules.short_periods": 0}
    first = marketsim.run(
        "nz19", start=DAY, history=[path.parent], settings=quick, out=tmp_path / "first"
    )
    dispatch = first.table("dispatch")
    assert dispatch[dispatch["plant"] == "dam"]["mw"].tolist() == pytest.approx([25] * 48)
    path.unlink()
    again = marketsim.run(tmp_path / "first" / "scenario", out=tmp_path / "again")
    pd.testing.assert_frame_equal(again.table("dispatch"), dispatch)


@pytest.mark.slow
def test_unknown_and_lacking_sites_of_grid_export(tmp_path):
    write_export(tmp_path / "a", OTA=250)
    write_export(tmp_path / "b", ZZZ=50)
    known, unknown = load(tmp_path / "a"), load(tmp_path / "b")
    assert national(unknown) == pytest.approx(national(known))
    assert said(unknown, "no node for ZZZ")

    write_export(tmp_path / "c", TWI=None)
    write_generation(tmp_path / "c")
    cut = load(tmp_path / "c")
    assert national(cut) == pytest.approx(SCALE * TOTAL_MW)
    assert said(cut, "Grid_export has nothing for whole nodes")


def test_a_scenario_without_mapping_tables_goes_by_names_and_units(tmp_path):
    write_generation(tmp_path, stations(nap=100, te_rapa=("TWH0331", "cogeneration", 30)))
    write(tmp_path / "station_outages.csv", "YEAR,WEEK,Benmore,Huntly_e3p", "2024,32,90,385")
    scenario = load(tmp_path, scenario="nz19-2024")
    potential = recorded(scenario, "potential").loc[0]
    assert potential[["Nga Awa Purua", "Glenbrook", "te_rapa"]].tolist() == [100, 10, 30]
    assert national(scenario) == pytest.approx(0.977 * (TOTAL_MW + 120))  # its own scale
    assert recorded(scenario, "outage").loc[0].to_dict() == {"Benmore": 90}
    assert said(scenario, "HUNTLY_E3P", "left out")
    assert said(scenario, "With no meters.csv", "paerau")


def test_inputs_can_be_left_out(tmp_path):
    write_generation(tmp_path)
    write_fuel(tmp_path / "thermal_fuel_costs.csv", {(2024, 32): (7, 8, 60)})
    write(tmp_path / "station_outages.csv", "YEAR,WEEK,Benmore", "2024,32,90")
    scenario = load(tmp_path, **{"history.without": ["demand", "wind", "gas", "carbon", "outages"]})
    assert {record.quantity for record in scenario.records} == {"potential", "fuel_price"}
    assert list(recorded(scenario, "fuel_price")) == ["coal", "diesel"]
    assert {"Wairakei", "Te Uku"} & set(recorded(scenario, "potential")) == {"Wairakei"}
    with pytest.raises(InputError, match=r"history\.without.*'wnd'"):
        load(tmp_path, **{"history.without": ["wnd"]})


def test_carbon_falls_back_on_the_last_reported_price(tmp_path):
    write_fuel(tmp_path / "thermal_fuel_costs.csv", {(2024, 31): (7, 8, 60)})  # to 4 August
    write(tmp_path / "nzu.csv", "date,price", "2024-07-30,51", "2024-08-06,55")
    scenario = load(tmp_path, date(2024, 8, 4), days=3)
    assert recorded(scenario, "carbon_price")["carbon"][::48].tolist() == [60, 51, 55]
    assert "prices" not in scenario.real


def outage(number, block, mw, start, end, kind="continuous", status="Confirmed", saved="08-01"):
    times = ",".join(f"2024-{time}:00" for time in (f"{saved} 00:00", start, end))
    return f"{number},{times},{mw},{block},{kind},{status}"


def test_registered_outages_are_never_counted_twice(tmp_path):
    first = [
        outage(1, "BEN_1", 90, "08-05 06:00", "08-05 12:00"),
        outage(2, "BEN_1", 90, "08-05 09:00", "08-05 15:00"),
        outage(3, "BEN_2", 90, "08-05 09:00", "08-05 10:00", status="Tentative"),
        outage(4, "BEN_STN", 100, "08-05 09:00", "08-05 11:00"),
        outage(5, "MAN_1", 125, "08-04 07:00", "08-08 16:59", "daily"),
        outage(6, "HLY_5", 385, "08-05 00:00", "08-05 01:00"),
        outage(7, "CYD_1", 116, "08-05 00:00", "08-06 00:00"),
        outage(8, "ROX_1", 40, "08-05 00:00", "08-06 00:00"),  # the later copy has dropped it
    ]
    later = [
        *first[:6],
        outage(7, "CYD_1", 116, "08-05 00:00", "08-06 00:00", "", "Cancelled", "08-04"),
    ]
    write(tmp_path / "pocp_generation_a.csv", REGISTER, *first)
    write(tmp_path / "pocp_generation_b.csv", REGISTER, *later)
    write(tmp_path / "station_outages.csv", "YEAR,WEEK,Benmore,Roxburgh", "2024,32,500,300")
    mw = recorded(load(tmp_path), "outage").set_axis(np.arange(48) / 2)
    assert mw.loc[[5, 6, 9, 10, 11, 14.5], "Benmore"].tolist() == [0, 90, 180, 100, 90, 90]
    assert mw.loc[[6.5, 7, 16.5, 17], "Manapouri"].fillna(0).tolist() == [0, 125, 125, 0]
    assert mw.loc[0, ["Huntly 5", "Clyde", "Roxburgh"]].tolist() == [403, 0, 0]


def test_weekly_outages_of_zero_are_no_record(tmp_path):
    write(tmp_path / "station_outages.csv", "YEAR,WEEK,Benmore,Cobb", "2024,31,90,0", "2024,32,0,1")
    write(tmp_path / "transmission_outages.csv", "YEAR,WEEK,SI_to_HAY", "2024,31,0", "2024,32,0")
    scenario = load(tmp_path, date(2024, 8, 4), days=2)
    np.testing.assert_array_equal(recorded(scenario, "outage")["Benmore"][::48], [90, np.nan])
    assert recorded(scenario, "line_outage").empty


def northward_limit(scenario):
    start, end = scenario.span
    share = World(scenario.inputs, 0).in_service.actual(start, 30, (end - start) // 30)
    return share[:, -1] * scenario.system.network.forward_mw[-1]


@pytest.mark.parametrize("day", [date(2020, 2, 1), date(2020, 6, 1)])
def test_a_pole_is_out_once_whoever_says_so(tmp_path, day):
    rows = [
        f"{end}{block},{day} 00:00:00,{day} {start}:00:00,{day} {stop}:00:00,{end}_{block}"
        for end in ("BEN", "HAY")
        for block, start, stop in (("POLE_2", "00", 23), ("POLE_3", 10, 12), ("BIPOLE", 11, 13))
    ]
    write(tmp_path / "pocp_transmission.csv", "id,Last Modified,Start,End,Outage Block", *rows)
    limit = northward_limit(load(tmp_path, day, **{"outages.forced": False}))
    assert limit[[0, 20, 24, 26]].tolist() == [600, 0, 0, 600]
    plain = load_scenario("nz19", {"run.start": day, "outages.forced": False})
    assert set(northward_limit(plain)) == {600 if day.month == 2 else 1200}


@pytest.mark.parametrize(("name", "limits_mw"), [("nz19", [900, 600]), ("nz19-2024", [825, 450])])
def test_weekly_link_outages_leave_a_pole(tmp_path, name, limits_mw):
    write(
        tmp_path / "transmission_outages.csv", "YEAR,WEEK,SI_to_HAY", "2024,31,275", "2024,32,1000"
    )
    scenario = load(tmp_path, date(2024, 8, 4), 2, name, **{"outages.forced": False})
    assert northward_limit(scenario)[::48].tolist() == limits_mw


def test_each_node_has_one_series_of_real_prices(tmp_path):
    header = "TradingDate,TradingPeriod,PointOfConnection,DollarsPerMegawattHour"
    points = {"OTA0221": 1, "OTA2201": 2, "TWZ0331": 3, "BEN2201": 4}
    rows = [f"{DAY},{n},{point},{price}" for n in (1, 2) for point, price in points.items()]
    write(tmp_path / "202408_FinalEnergyPrices.csv", header, *rows)
    interim = [f"{DAY},1,OTA2201,5", f"{DAY},1,ISL2201,6"]
    write(tmp_path / "20240805_FinalEnergyPrices_I.csv", header, *interim)
    write(tmp_path / "daily.csv", "date,otahuhu_nzd_mwh,haywards_nzd_mwh", f"{DAY},7,8")
    report = ["Period start,Period end,Region ID,Price ($/MWh)", "05/08/2024,06/08/2024,NZ,9"]
    write(tmp_path / "Wholesale_price_trends_20250101.csv", "Wholesale price trends", "", *report)
    scenario = load(tmp_path)
    assert scenario.real["prices"].iloc[:, 1:].to_numpy().tolist() == [
        *([0, "HAY", 8], [0, "NZ", 9], [1, "ISL", 6]),
        *([1, "OTA", 2], [1, "TWZ", 4], [2, "OTA", 2], [2, "TWZ", 4]),
    ]
    assert said(scenario, "(interim) for ISL", "TWZ (at BEN2201)")
    assert not scenario.records


def test_real_hvdc_flow_is_at_mid_line(tmp_path):
    mw = {
        "BEN2201,X": [500, 0],
        "HAY2201,I": [480, 0],
        "HAY2201,X": [0, 210],
        "BEN2201,I": [0, 200],
    }
    rows = [
        f"{meter[:7]},TPNZ,DC,TPNZ,kWh,{meter[-1]},F,{DAY},{values(DAY, np.tile(each, 24))}"
        for meter, each in mw.items()
    ]
    write(tmp_path / "202408_HVDC_flows.csv", EXPORT, *rows)
    assert load(tmp_path).real["hvdc"]["flow_mw"][:2].tolist() == [490, -205]


def test_the_fleet_and_rules_are_those_of_the_date():
    def on(day):
        scenario = load_scenario("nz19", {"run.start": day})
        return {plant.name: plant for plant in scenario.system.plants}, scenario.settings.rules

    plants, rules = on(date(2017, 6, 28))
    assert (rules.gate_closure, rules.pricing) == (timedelta(hours=2), "ex-post")
    assert (plants["Tararua"].firm, plants["Waipori"].firm) == ("Tilt", "Trustpower")
    assert {"Te Rapa", "Turitea", "Junction Road"} & set(plants) == {"Te Rapa"}
    plants, rules = on(date(2026, 6, 30))
    assert (rules.gate_closure, rules.pricing) == (timedelta(hours=1), "time-weighted")
    assert (plants["Tararua"].firm, plants["Waipori"].firm) == ("Mercury", "Contact")
    assert {"Te Rapa", "Taranaki combined cycle", "Tauhara"} & set(plants) == {"Tauhara"}


@pytest.mark.slow
def test_2024_matches_the_published_totals(data, tmp_path):
    folders = [str(data("emi")), str(data("history"))]
    scenario = load("", date(2024, 1, 1), 366, **{"history.folders": folders})
    gwh = scenario.real["generation"].groupby("fuel")["mw"].sum() / 2000
    assert gwh.sum() == pytest.approx(41_238, abs=1)
    assert gwh[["hydro", "wind"]].tolist() == pytest.approx([22_733, 3_769], abs=1)
    assert gwh[["gas", "coal", "diesel"]].sum() == pytest.approx(5_255, abs=2)
    potential_gwh = recorded(scenario, "potential").sum(axis=None) / 2000
    metered = ["wind", "solar", "geothermal", "cogeneration"]
    assert potential_gwh == pytest.approx(gwh[metered].sum(), abs=0.1)
    # Demand is from Grid_export. Generation_MD lacks about 210 GWh of Matahina.
    assert national(scenario).sum() / 2000 == pytest.approx(SCALE * (41_238 + 210), rel=0.003)
    # Benmore sent 2,174 GWh and took 592; Haywards took 2,096 and sent 610.
    net_gwh = (2174 - 592 + 2096 - 610) / 2
    assert scenario.real["hvdc"]["flow_mw"].sum() / 2000 == pytest.approx(net_gwh, abs=1)
    prices = scenario.real["prices"]
    assert prices[prices["node"] == "TWZ"]["price"].mean() == pytest.approx(192, abs=0.5)
    assert recorded(scenario, "fuel_price")["gas"].max() == 30.68

    save_archive(scenario.archive, tmp_path)
    assert_same_records(scenario, load(tmp_path, date(2024, 1, 1), 366))


@pytest.mark.slow
def test_both_sources_of_demand_agree(data):
    june = date(2020, 6, 1)
    generation = str(data("emi/generation"))
    shared = recorded(load(generation, june, 30), "demand")
    both = {"history.folders": [generation, str(data("history/demand"))]}
    metered = recorded(load("", june, 30, **both), "demand")
    gap = shared - metered
    assert abs(gap.sum(axis=1).mean()) < 25
    assert gap.sum(axis=1).std() < 40
    assert abs(gap[SOUTH].sum(axis=1).mean()) < 40


@pytest.mark.slow
def test_huntly_5_is_out_when_its_meter_was_still(data):
    folders = {"history.folders": [str(data("history/outages"))]}
    mw = recorded(load("", date(2017, 11, 8), 15, **folders), "outage")["Huntly 5"]
    assert (mw[24::48] == 403).tolist() == [False] * 2 + [True] * 11 + [False] * 2

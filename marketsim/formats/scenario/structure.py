"""Applies a scenario's `[structure]` to its tables: other plant, lines and owners."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from marketsim.formats.text.tables import Row, Table, folded
from marketsim.market.settings import Settings, Structure
from marketsim.system.assets import BATTERY, CHARGING, Bid, Plant, System
from marketsim.system.contracts import Contract
from marketsim.system.errors import InputError, describe, unknown
from marketsim.system.wording import listed


def changed(
    table: Table[Row], model: type[Row], key: str, changes: Mapping[str, Any]
) -> Table[Row]:
    """A row that exists takes the values given, and any other name is a new row."""
    rows = {vars(record)["name"]: record for record in table.records}
    spelling = {folded(name): name for name in rows}
    for name, values in changes.items():
        if (same := spelling.setdefault(folded(name), name)) != name:
            raise InputError(f"{key}: {unknown('name', name, [same])}")
        old = rows[name].model_dump(exclude_unset=True) if name in rows else {}
        try:
            rows[name] = model.model_validate(old | values | {"name": name})
        except ValidationError as error:
            new = "" if old else f", as it is new ({unknown('name', name, rows)})"
            raise InputError(f"{key}.{name}.{describe(error, model)}{new}") from None
    places = {k: f"{key}.{name}" for k, name in enumerate(rows) if name in changes}
    return replace(table, records=tuple(rows.values()), set_at={**table.set_at, **places})


def restructured(system: System, structure: Structure) -> System:
    """Retired plant stays on the books with no capacity, so that other tables may still name it."""
    plants, former = {plant.name: plant for plant in system.plants}, dict[str, tuple[str, ...]]()

    def update(key: str, name: str, **values: object) -> None:
        if name not in plants:
            raise InputError(f"structure.{key}: {unknown('plant', name, plants)}")
        plants[name] = plants[name].model_copy(update=values)

    for name in structure.retire:
        update("retire", name, capacity_mw=0.0, must_run_mw=0.0)
    for key, groups in (("split", structure.split), ("merge", structure.merge)):
        named = [name for names in groups.values() for name in names]
        if twice := {name for name, count in Counter(named).items() if count > 1}:
            raise InputError(f"structure.{key}: {min(twice)} is named twice")
    moved = {name for names in structure.split.values() for name in names}
    split_from = {name: plant.firm for name, plant in plants.items() if name in moved}
    for firm, names in structure.split.items():
        parents = tuple(plants[name].firm for name in names if name in plants)
        former[firm] = () if firm in system.firms else parents[:1]
        for name in names:
            update(f"split.{firm}", name, firm=firm)
    for firm, names in structure.merge.items():
        firms = {plant.firm for plant in plants.values()}
        for name in sorted(set(names) - firms):
            raise InputError(f"structure.merge.{firm}: {unknown('firm', name, sorted(firms))}")
        former[firm] = (
            former.get(firm, ()) if firm in firms else (names[0], *former.get(names[0], ()))
        )
        for plant in [plant for plant in plants.values() if plant.firm in names]:
            update("merge", plant.name, firm=firm)
    return replace(system, plants=tuple(plants.values()), former=former, split_from=split_from)


def with_chargers(system: System, bands: int) -> System:
    """Each battery gets a twin, whose offers the market takes as bids to charge."""
    twins = tuple(
        Plant.model_construct(
            name=f"{plant.name} {CHARGING}",
            fuel=CHARGING,
            **plant.model_dump(
                include={"firm", "node", "capacity_mw", "storage_mwh", "efficiency"}
            ),
        )
        for plant in system.plants
        if plant.fuel == BATTERY
    )
    taken = set(system.fleet.names)
    for twin in twins:
        if twin.name in taken:
            raise InputError(f"the name {twin.name!r} is needed for a battery's bids")
    # One for each band, and one for the charging that a ramp rate keeps up.
    bids = (Bid(name=t.name, node=t.node, mw=0, price=0) for t in twins for _ in range(bands + 1))
    return replace(system, plants=system.plants + twins, bids=(*system.bids, *bids))


def with_contracts(system: System, settings: Settings) -> System:
    """A merged firm takes over its parts' contracts.

    A firm that is split keeps its own, unless no plant is left to it. Then its heirs share them.
    """
    network, contracts = system.network, []
    priced, retail = network.priced_names, dict[str, float]()
    for name, contract in settings.contracts.items():
        parties = {"seller": contract.seller, "buyer": contract.buyer}
        for firm, parts in settings.structure.merge.items():
            parties = {role: firm if party in parts else party for role, party in parties.items()}
        # A share of capacity is sold plant by plant, so it cannot be divided.
        firms = system.firms
        if contract.capacity_share is None:
            firms += [firm for firm in system.split_from.values() if _heirs(system, firm)]
        named = [
            *((k, "firm", v, list(dict.fromkeys(firms))) for k, v in parties.items()),
            ("node", "node", contract.node, priced),
        ]
        for key, kind, value, known in named:
            if value is not None and value not in known:
                raise InputError(f"contracts.{name}.{key}: {unknown(kind, value, known)}")
        for node in () if contract.buyer else [contract.node] if contract.node else priced:
            retail[node] = retail.get(node, 0) + (contract.load_share or 0)
            if retail[node] > 1 + 1e-9:
                raise InputError(
                    f"contracts.{name}.load_share: more than all of {node}'s load is sold"
                )
        contracts += _inherited(system, contract.model_copy(update=parties))
    return replace(system, contracts=tuple(contracts))


def _heirs(system: System, firm: str | None) -> dict[str, float]:
    """If a split has left a firm no plant: the share of its capacity that each other firm took."""
    if firm is None or firm in system.firms:
        return {}
    taken_mw: dict[str, float] = {}
    for plant in system.plants:
        if system.split_from.get(plant.name) == firm and plant.capacity_mw:
            taken_mw[plant.firm] = taken_mw.get(plant.firm, 0.0) + plant.capacity_mw
    return {heir: mw / sum(taken_mw.values()) for heir, mw in taken_mw.items()}


def _inherited(system: System, contract: Contract) -> list[Contract]:
    """The contract, or a part of it for each heir of a party that is gone."""
    for role in ("seller", "buyer"):
        if heirs := _heirs(system, getattr(contract, role)):
            size = "load_share" if contract.mw is None else "mw"
            parts = []
            for heir, share in heirs.items():
                terms = {role: heir, size: share * getattr(contract, size)}
                parts += _inherited(system, contract.model_copy(update=terms))
            return parts
    return [contract]


def split_contract_notes(system: System, settings: Settings) -> list[str]:
    """What has become of the contracts of each firm that is split."""
    terms = [each for each in settings.contracts.values() if each.capacity_share is None]
    parties = {party for each in terms for party in (each.seller, each.buyer)}
    notes = []
    for firm in sorted(parties.intersection(system.split_from.values()), key=str):
        if heirs := _heirs(system, firm):
            notes.append(f"{firm}'s contracts are shared by capacity among {listed(heirs)}.")
        elif firm in system.firms:
            notes.append(f"{firm} keeps all its contracts, though some of its plant is split off.")
    return notes

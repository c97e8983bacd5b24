"""Roth-Erev prices on `nz19-2008` at five key nodes, and their distance from equilibrium.

python benchmarks/swem_prices.py
"""

import marketsim

CASES = ((2800, 0), (3600, 0), (4400, 0), (5000, 0), (4400, 100))
KEY_NODES = ["OTA", "HAY", "TWZ", "BPE", "TIW"]

if __name__ == "__main__":
    print("   Load  Water  At cost  Learned   S.d.  At best price  Largest gain, $/h")
    for load, water_value in CASES:
        results = marketsim.learn("nz19-2008", load=load, water_value=water_value, games=100)
        by_game = results.games[results.games.node.isin(KEY_NODES)].groupby("game").price.mean()
        at_cost = results.markups[results.markups.node.isin(KEY_NODES)].price_at_cost.mean()
        print(
            f"{load:7}{water_value:7}{at_cost:9.1f}{by_game.mean():9.1f}{by_game.std():7.1f}"
            f"{results.summary['share_at_best_price']:15.0%}{results.summary['largest_gain']:19,.0f}"
        )

"""What exists: the network, plant, lakes, offers and the trading calendar."""

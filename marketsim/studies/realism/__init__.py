"""How lively a run is, beside the real market."""

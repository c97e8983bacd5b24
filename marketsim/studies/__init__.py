"""Studies built on the market: learning, calibration and validation."""

"""The rules, the clock, the offer book, forecasts, settlement and the agent protocol."""

"""Fits the settings of a scenario to real years, in the clock."""

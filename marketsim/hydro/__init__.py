"""Competitive benchmarks: weekly water values by SDDP, and a day of dispatch with rivers."""

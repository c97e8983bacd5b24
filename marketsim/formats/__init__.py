"""Files: scenario folders, MATPOWER cases, the regulator's data and results on disk."""

"""The compiled engine, for small networks. Importing anything in here imports numba."""

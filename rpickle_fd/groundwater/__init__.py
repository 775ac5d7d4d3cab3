"""Steady groundwater flow on top of the general method: Darcy forms, grids, and the Hanford data."""

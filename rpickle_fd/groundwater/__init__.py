"""Steady groundwater flow on top of the general method: Darcy forms, sites, and the Hanford data."""

"""Observations: the user's data sets, their observation operators, their noise models, and the likelihood."""

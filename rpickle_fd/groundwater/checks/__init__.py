"""Finds what may be wrong with a site before it is run."""

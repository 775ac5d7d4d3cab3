"""Reads the user's objects, at one moment, into the steps of a chain."""

"""Compiles the user's forms and Functions, as they are at one moment, into the steps of a graph."""

"""A user's program as steps of a graph: recorded on a private tape, and checked against plain runs."""

"""A user's program as steps of a chain: recorded on a tape of our own, and checked against plain runs."""

"""A whole site: its conceptual model with its wells and its prior, and the inverse problem that they pose."""

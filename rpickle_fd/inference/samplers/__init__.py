"""Ways to draw from the posterior of a posed problem. All give the same kind of :class:`Draws`."""

"""The ways to state a forward model, and the interface that an inversion uses."""

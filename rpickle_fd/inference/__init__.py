"""The loss, and posing it from a model, data and settings."""

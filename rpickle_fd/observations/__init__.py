"""Measurements: as users give them, where they are, what they read, and their errors."""

"""From the user's arguments to a :class:`Problem`."""

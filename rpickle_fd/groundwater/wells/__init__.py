"""A site's table of wells, as people save it."""

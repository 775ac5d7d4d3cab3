"""All uses of the private names of Firedrake, PyOP2 and pyadjoint."""

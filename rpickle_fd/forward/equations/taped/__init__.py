"""An equation whose residual is differentiated by pyadjoint."""

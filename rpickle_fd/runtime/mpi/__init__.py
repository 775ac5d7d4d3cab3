"""How work is dealt to ranks. Nothing outside this subpackage knows which rank does what."""

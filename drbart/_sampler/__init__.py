"""Pure, key-first steps on the state of one chain."""

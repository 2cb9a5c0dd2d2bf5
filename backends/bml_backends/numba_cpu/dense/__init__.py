"""The dense engine: every cell is updated at every step, in waves that stay in cache."""

"""Finding the period of an unsettled run, confirming it, and jumping ahead by it."""

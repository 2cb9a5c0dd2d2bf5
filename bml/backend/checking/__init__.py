"""Compares a backend with a standard on a case, and builds the cases that check it before use."""

"""Reproduces Hertzberg Rabinovich, Biham and Katzav, "Structure and dynamics in the low-density
phase of a two-dimensional cellular automaton model of traffic flow".
"""

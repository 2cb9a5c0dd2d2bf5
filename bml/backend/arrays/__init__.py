"""Runs any model in any library of the array API standard. See docs/array-kernel.md."""

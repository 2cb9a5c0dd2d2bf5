"""Timing backends: the workloads, the checks on their results, and the reports."""

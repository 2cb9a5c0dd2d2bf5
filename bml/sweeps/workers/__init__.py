"""Cutting a sweep into tasks, and running those on this machine or a cluster."""

"""Figures. Matplotlib is used without pyplot, so no window or global state is involved."""

"""`nox -s card`: checks and times the GPU of this machine, and writes one report in Markdown."""

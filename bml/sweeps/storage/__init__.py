"""The sweep folder: its files, and reading and writing them safely."""

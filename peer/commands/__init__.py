"""The commands that one site runs."""

"""Many peers at once, and the `subpert` command."""

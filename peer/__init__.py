"""One site's process: its identity, files, links and commands."""

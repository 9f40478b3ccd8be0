"""A site's data, from the files and frames that people have. See docs/files.md."""

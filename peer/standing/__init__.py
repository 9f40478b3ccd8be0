"""Sites that stay up, and the askers who send them jobs. docs/standing.md describes both."""

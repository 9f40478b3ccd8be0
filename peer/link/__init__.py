"""Ordered, exactly-once, authenticated messages to neighbours."""

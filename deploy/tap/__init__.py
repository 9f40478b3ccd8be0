"""Relays that sit on links and record what passes."""

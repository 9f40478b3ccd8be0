"""The live page: what a host shows on a projector."""

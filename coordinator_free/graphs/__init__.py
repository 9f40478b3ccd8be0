"""The public graph: who talks to whom, and what every peer derives from that."""

"""What one node says and waits for. Real peers and the simulator run these same programs."""

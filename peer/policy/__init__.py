"""What a standing site allows, and its record of what it was asked and what it released."""

"""The demonstration: twenty peers average their portraits while an eavesdropper listens."""

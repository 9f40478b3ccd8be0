"""`subpert audit`: attack what the taps and the corrupt peers recorded, and judge each peer."""

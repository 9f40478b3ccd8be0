"""The relay, which joins sites that cannot reach each other. It holds no key."""

"""Who the peers are: keys, cards, addresses and the network file."""

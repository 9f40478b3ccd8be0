"""The ways to add private numbers up: exactly along a tree, or by one of the paper's optimizers."""

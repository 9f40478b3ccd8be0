"""Statistics built on private sums and solves. Each analysis is one function."""

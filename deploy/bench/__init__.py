"""`subpert bench`: measured speed, memory and traffic, beside MPyC and bare ZeroMQ."""

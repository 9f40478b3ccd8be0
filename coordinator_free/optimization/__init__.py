"""Local problems, the optimizers that join them, and their step sizes."""

"""A room: people meet under a short code, agree to a job, and run it between their laptops."""

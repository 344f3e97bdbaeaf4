"""The training loop, what it chooses by default, and what it shows."""

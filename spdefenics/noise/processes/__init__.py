"""How a noise moves in time: Brownian increments, or jumps."""

"""What a run will cost, and the warnings that it earns."""

"""What a study measures along each path."""

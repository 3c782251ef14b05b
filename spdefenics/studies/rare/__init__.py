"""`rare`: small probabilities, by splitting."""

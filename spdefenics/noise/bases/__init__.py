"""Modes in which a covariance is diagonal: finding them, keeping them, and cutting them short."""

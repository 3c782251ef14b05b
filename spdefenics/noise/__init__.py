"""Eigenbases, random streams and Wiener increments."""

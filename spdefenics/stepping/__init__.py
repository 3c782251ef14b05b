"""The schemes and the one time loop."""

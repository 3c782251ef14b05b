"""What the user states: problem, boundary, noise, observables and settings."""

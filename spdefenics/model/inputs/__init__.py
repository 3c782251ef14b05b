"""What coefficients may use besides t, x and the unknowns: random inputs, data and `delta`."""

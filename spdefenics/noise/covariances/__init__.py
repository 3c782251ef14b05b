"""The kinds of Gaussian noise, one a file. Each is stated by its covariance in space."""

"""The kinds of noise and of random input, as they are stated. `noise/` puts them on a mesh."""

"""Equations as text: from the lines of `pde` to the `Equation` of each unknown."""

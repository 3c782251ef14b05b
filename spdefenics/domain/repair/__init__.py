"""From the elements of a file to a sound grid: mend what is harmless, refuse the rest."""

"""Functions from terms to terms: what a flow carries, Itô's and Milstein's terms, taming, SUPG."""

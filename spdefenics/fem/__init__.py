"""Spaces, the equation's terms in UFL, and transfer between meshes."""

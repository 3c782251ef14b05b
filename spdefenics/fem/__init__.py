"""UFL forms, block kernels, linear solvers and transfer between meshes."""

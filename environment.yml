# ./run reads the dependencies as plain lines: one `name=version=build` each, no pip section.
name: spdefenics
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=3.25.*=real*
  - petsc4py=3.25
  - slepc4py=3.25
  - mpich=5.0
  - mpi4py=4.1
  - libblas=3.11.*=*openblas # the default BLAS is six times slower
  - python-gmsh=4.15
  - numpy=2.5
  - scipy=1.18
  - scikit-sparse=0.5 # optional at run time
  - xarray=2026.9
  - h5netcdf=1.8
  - h5py=3.16
  - matplotlib-base=3.11
  - meshio=5.3
  - vtk-base=9.7
  - typer=0.27
  - rich=15.0
  - threadpoolctl=3.7
  - psutil=7.2
  - filelock=4.2
  - platformdirs=4.13
  - beautifulsoup4=4.15
  - pandas=3.0
  - netcdf4=1.7
  - cftime=1.6
  - rioxarray=0.22
  - python-calamine=0.6
  - pillow=12.3
  - ffmpeg=9.0
  # Notebooks
  - ipykernel=7.4
  - nbclient=0.11
  # Tests and packaging
  - pytest=9.1
  - pytest-xdist=3.8
  - hypothesis=6.170
  - ruff=0.16
  - mypy=1.20
  - pip=26.2
  - setuptools=84.0

# The cluster stack: conda-forge's official DOLFINx, with Open MPI. `docker/cluster-stack.sh` builds it.
# GDAL and the other libraries come from PyPI: conda-forge's GDAL lacks NetCDF, and adding that downgrades DOLFINx.
name: fe-harvest
channels:
  - conda-forge
dependencies:
  - python=3.12
  - pip
  - fenics-dolfinx=0.11
  - petsc=*=real_*
  - openmpi
  - libblas=*=*openblas

# DOLFINx from conda-forge. SciPy comes from there too, so that one BLAS serves everything.
name: ebm
channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - mpich
  - libblas=*=*openblas
  - numpy>=2
  - scipy>=1.12
  - threadpoolctl>=3.1
  - matplotlib-base
  - pip

# The ParaView that the tests open our fields with. `.ci/run` builds it in .paraview.
channels:
  - conda-forge
dependencies:
  - paraview=5.11

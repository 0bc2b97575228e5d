# The driver of Firefox, which Debian does not package.
channels:
  - conda-forge
dependencies:
  - geckodriver

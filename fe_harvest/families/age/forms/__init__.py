"""The age equations on a DOLFINx mesh, for users to assemble."""

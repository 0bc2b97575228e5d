"""Making, fitting, distributing and refining meshes."""

"""The Lagrangian lowered to kernels. Nothing here depends on a mesh."""

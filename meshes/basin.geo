// Half an ellipsoid, 8 long, 5 wide and 1.5 deep, with its surface at z = 0.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1, -Pi / 2, 0};
Dilate {{0, 0, 0}, {4, 2.5, 1.5}} { Volume{1}; }
Physical Surface("bed") = {1};
Physical Surface("surface") = {2};
Physical Volume("water") = {1};
Mesh.MeshSizeMax = 0.8;

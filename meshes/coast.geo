// The coast as a strip, fished from "left".
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 20, 5};
Physical Curve("left") = {4};
Physical Surface("water") = {1};
MeshSize{:} = 1.5;
MeshSize{1, 4} = 0.4;

// A river that narrows around a bend. Give the species a flow, such as flow = [0.2, 0].
size = 0.5;
Point(1) = {0, 0, 0, size}; Point(2) = {5, 0.8, 0, size}; Point(3) = {12, 0, 0, size};
Point(4) = {12, 2, 0, size}; Point(5) = {5, 2.2, 0, size}; Point(6) = {0, 2, 0, size};
Spline(1) = {1, 2, 3}; Line(2) = {3, 4}; Spline(3) = {4, 5, 6}; Line(4) = {6, 1};
Curve Loop(1) = {1, 2, 3, 4};
Plane Surface(1) = {1};
Physical Curve("banks") = {1, 3};
Physical Curve("upstream") = {4};
Physical Curve("downstream") = {2};
Physical Surface("water") = {1};

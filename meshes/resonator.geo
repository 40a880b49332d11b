// The resonator's reference domain, whose neck has width z = 2.
// Mesh it with:  gmsh -2 resonator.geo -setnumber h 0.05
DefineConstant[ h = 0.25 ];

// The lower side, from the inlet to the back wall, then the centre of its arc.
Point(1) = {-0.25, -2, 0, h};
Point(2) = {0, -2, 0, h};
Point(3) = {1, -1, 0, h};
Point(4) = {2, -2, 0, h};
Point(5) = {5, -2, 0, h};
Point(6) = {1, -2, 0, h};
Circle(1) = {2, 6, 3};
Circle(2) = {3, 6, 4};
Line(3) = {1, 2};
Line(4) = {4, 5};

// The upper side.
Point(7) = {-0.25, 2, 0, h};
Point(8) = {0, 2, 0, h};
Point(9) = {1, 1, 0, h};
Point(10) = {2, 2, 0, h};
Point(11) = {5, 2, 0, h};
Point(12) = {1, 2, 0, h};
Circle(5) = {8, 12, 9};
Circle(6) = {9, 12, 10};
Line(7) = {7, 8};
Line(8) = {10, 11};

// The inlet, the lines x = 0 and x = 2 across which the mapping is only C1, and the back wall.
Line(9) = {1, 7};
Line(10) = {2, 8};
Line(11) = {4, 10};
Line(12) = {5, 11};

Curve Loop(1) = {3, 10, -7, -9};
Curve Loop(2) = {1, 2, 11, -6, -5, -10};
Curve Loop(3) = {4, 12, -8, -11};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Plane Surface(3) = {3};

Physical Surface("body") = {1, 3};
Physical Surface("neck") = {2};
Physical Curve("inlet") = {9};
Physical Curve("wall") = {1:8, 12};

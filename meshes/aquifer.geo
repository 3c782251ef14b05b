// An aquifer, [0, 4] x [0, 2], with two wells and a tilted lens of clay.
DefineConstant[ h = 0.064, well_edges = 16 ];
radius = 0.06;

Point(1) = {0, 0, 0}; Point(2) = {4, 0, 0}; Point(3) = {4, 2, 0}; Point(4) = {0, 2, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4};

// Four arcs, numbered from n + 1, round (x, y), with semi-axes a >= b turned by `tilt`.
Macro Outline
  Point(n) = {x, y, 0};
  For i In {1:4}
    u = a * Cos(i * Pi / 2); v = b * Sin(i * Pi / 2);
    Point(n + i) = {x + u * Cos(tilt) - v * Sin(tilt), y + u * Sin(tilt) + v * Cos(tilt), 0};
  EndFor
  For i In {1:4}
    Ellipse(n + i) = {n + i, n, n + 4, n + i % 4 + 1};
  EndFor
  Curve Loop(n) = {n + 1:n + 4};
Return

n = 10; x = 1.8; y = 1.0; a = 0.55; b = 0.22; tilt = Pi / 5; Call Outline;
n = 20; x = 3.0; y = 1.45; a = radius; b = radius; tilt = 0; Call Outline;
n = 30; x = 3.2; y = 0.6; Call Outline;
Plane Surface(1) = {1, 10, 20, 30};
Plane Surface(2) = {10};

Physical Curve("inflow", 1) = {4};
Physical Curve("outflow", 2) = {2};
Physical Curve("banks", 3) = {1, 3};
Physical Curve("well_north", 4) = {21:24};
Physical Curve("well_south", 5) = {31:34};
Physical Surface("sand", 1) = {1};
Physical Surface("clay", 2) = {2};

// Cells grow with the distance from the wells.
Transfinite Curve{21:24, 31:34} = well_edges / 4 + 1;
Field[1] = Distance; Field[1].CurvesList = {21:24, 31:34};
Field[2] = MathEval; Field[2].F = Sprintf("%g + 0.6 * F1", 2 * Pi * radius / well_edges);
Background Field = 2;
Mesh.MeshSizeMax = h;
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeExtendFromBoundary = 0;

// A smooth convex domain in 2D: the ellipse with semi-axes 1 and 0.6.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1, 0.6};
Physical Curve("outer", 1) = {1};
Physical Surface("body", 1) = {1};
Mesh.MeshSizeMax = 0.04;

// A smooth convex domain in 3D: the ellipsoid with semi-axes 1, 0.75 and 0.5.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Dilate {{0, 0, 0}, {1, 0.75, 0.5}} { Volume{1}; }
Physical Surface("outer", 1) = Surface{:};
Physical Volume("body", 1) = {1};
Mesh.MeshSizeMax = 0.105;

// A heat sink: a 2 x 2 x 0.3 plate with five fins on top and a chip below.
SetFactory("OpenCASCADE");
fin = 0.16;
Box(1) = {-1, -1, 0, 2, 2, 0.3};
For i In {0:4}
  Box(2 + i) = {-1 + i * (2 - fin) / 4, -1, 0.3, fin, 2, 0.9};
EndFor
BooleanUnion(10) = { Volume{1}; Delete; }{ Volume{2:6}; Delete; };
Box(11) = {-0.4, -0.4, -0.15, 0.8, 0.8, 0.15};
BooleanFragments{ Volume{10, 11}; Delete; }{}

e = 1e-3;
chip() = Volume In BoundingBox{-1, -1, -1, 1, 1, e};
metal() = Volume{:};
metal() -= chip();
Physical Volume("metal", 1) = metal();
Physical Volume("chip", 2) = chip();

// Air cools the faces of the fins and the plate between them. The rest is insulated:
// the underside, the chip, and the two ends at y = -1 and y = 1.
outside() = Abs(CombinedBoundary{ Volume{:}; });
cooled() = outside();
cooled() -= Surface In BoundingBox{-2, -2, -1, 2, 2, e};
cooled() -= Surface In BoundingBox{-2, -1 - e, -1, 2, -1 + e, 2};
cooled() -= Surface In BoundingBox{-2, 1 - e, -1, 2, 1 + e, 2};
insulated() = outside();
insulated() -= cooled();
Physical Surface("cooled", 1) = cooled();
Physical Surface("insulated", 2) = insulated();

Mesh.MeshSizeMax = 0.15;
MeshSize{ PointsOf{ Volume{chip()}; } } = 0.09;

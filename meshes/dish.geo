// A sealed dumbbell, 2.2 x 1: two round chambers and a neck, with rounded corners.
// The larger chamber holds a pillar.
left = -0.6; big = 0.5;
right = 0.7; small = 0.4;
neck = 0.11;  // half of its width
fillet = 0.12;
pillar = 0.09;

// Where the fillets' centres lie: each touches a chamber and the neck.
y = neck + fillet;
xl = left + Sqrt((big + fillet)^2 - y^2);
xr = right - Sqrt((small + fillet)^2 - y^2);
sl = big / (big + fillet);
sr = small / (small + fillet);

Point(1) = {left, 0, 0}; Point(2) = {left - big, 0, 0};
Point(3) = {right, 0, 0}; Point(4) = {right + small, 0, 0};
For half In {0:1}
  n = 10 + 10 * half; s = 1 - 2 * half;
  Point(n + 1) = {left + sl * (xl - left), s * sl * y, 0};
  Point(n + 2) = {xl, s * neck, 0};
  Point(n + 3) = {xr, s * neck, 0};
  Point(n + 4) = {right + sr * (xr - right), s * sr * y, 0};
  Point(n + 5) = {xl, s * y, 0};
  Point(n + 6) = {xr, s * y, 0};
  Circle(n + 1) = {2, 1, n + 1};
  Circle(n + 2) = {n + 1, n + 5, n + 2};
  Line(n + 3) = {n + 2, n + 3};
  Circle(n + 4) = {n + 3, n + 6, n + 4};
  Circle(n + 5) = {n + 4, 3, 4};
EndFor
Curve Loop(1) = {11:15, -25:-21};

Point(30) = {left - 0.15, 0.15, 0};
For i In {1:4}
  Point(30 + i) = {left - 0.15 + pillar * Cos(i * Pi / 2), 0.15 + pillar * Sin(i * Pi / 2), 0};
EndFor
For i In {1:4}
  Circle(30 + i) = {30 + i, 30, 31 + i % 4};
EndFor
Curve Loop(2) = {31:34};
Plane Surface(1) = {1, 2};

Physical Curve("wall", 1) = Curve{:};
Physical Surface("dish", 1) = {1};
Mesh.MeshSizeMax = 0.0238;

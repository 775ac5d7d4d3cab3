// The source of the meshes here: a 1000 by 400 rectangle in map coordinates.
//   gmsh -2 strip.geo -format msh22 -o triangles-2.2.msh
//   gmsh -2 strip.geo -format msh41 -o triangles-4.1.msh
//   gmsh -2 strip.geo -setnumber quads 1 -format msh41 -bin -o quadrilaterals-4.1-binary.msh
DefineConstant[quads = 0];
Point(1) = {500000, 5000000, 0, 80};
Point(2) = {501000, 5000000, 0, 80};
Point(3) = {501000, 5000400, 0, 80};
Point(4) = {500000, 5000400, 0, 80};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4};
Plane Surface(1) = {1};
If (quads)
  Transfinite Curve{1, 3} = 16; Transfinite Curve{2, 4} = 6;
  Transfinite Surface{1}; Recombine Surface{1};
EndIf
Physical Curve("west", 1) = {4};
Physical Curve("east", 2) = {2};
Physical Curve("sides", 3) = {1, 3};
Physical Surface("aquifer", 1) = {1};

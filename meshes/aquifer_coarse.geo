// The aquifer with few cells: the coarsest level of a multilevel run.
h = 0.29;
well_edges = 8;
Include "aquifer.geo";

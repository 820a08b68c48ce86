"""Direct solvers for K(s), behind one interface."""

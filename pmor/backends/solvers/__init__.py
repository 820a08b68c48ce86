"""Solvers for K(s) behind one interface, and SLEPc for small pencils."""

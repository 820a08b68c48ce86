"""The reduction methods. Each is serial code on the root, against the back-end interface."""

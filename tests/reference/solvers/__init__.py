"""Recursive solvers in f64, with every way of running them."""

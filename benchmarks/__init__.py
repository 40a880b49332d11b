"""Benchmarks against SLEPc, and long runs that measure trust."""

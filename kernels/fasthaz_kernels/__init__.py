"""Numba kernels of fasthaz: arrays in, arrays out. Private; the public interface is the package `fasthaz`."""

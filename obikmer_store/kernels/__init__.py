"""Compilation, and the small kernels that all others build on: bits, DNA, hashes, minimizers."""

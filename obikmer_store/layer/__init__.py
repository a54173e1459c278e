"""Unitigs, perfect hashes, evidence and payload: arrays in, arrays out, no SQL and no paths."""

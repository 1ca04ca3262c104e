"""Verification of a partition's certificate, independent of the method that found it."""

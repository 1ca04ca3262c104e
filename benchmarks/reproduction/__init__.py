"""The experiments of Peña and Soheili, rerun: python -m benchmarks.reproduction."""

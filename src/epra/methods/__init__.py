"""The iterative methods, which use a matrix only through products and projectors."""

"""Channel filters, one a file."""

"""What the numpy layers compute with: matrix products, windows, threads and scratch memory."""

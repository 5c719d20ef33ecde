"""Mat, its memory and its pixels."""

"""What several tools need: the terminal, files, inputs and the way to a loaded Net."""

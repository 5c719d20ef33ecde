"""Picture and video files to arrays and back, with all that they carry beside the pixels."""

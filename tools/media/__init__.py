"""Pictures and video as files, with all that they carry beside their pixels."""

"""Opens the unversioned pickles of the first release, which name that release's modules and hold its objects."""

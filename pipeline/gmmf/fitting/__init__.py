"""Maximum likelihood: the likelihood of some tracks, and the search for its top."""

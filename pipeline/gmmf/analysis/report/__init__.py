"""The HTML report of a run, and the rendering that it shares with a study's report."""

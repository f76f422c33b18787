"""The HTML page about a run, and what it shares with that of a study."""

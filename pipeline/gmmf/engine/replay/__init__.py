"""Second passes over a result's rows, for the analyses that need more than a result stores."""

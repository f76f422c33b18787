"""Linear models with a track in each lane, which fills the lanes however few components there are."""

"""Where the imagery and the map disagree, and how new roads are joined to the map."""

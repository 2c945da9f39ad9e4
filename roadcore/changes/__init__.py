"""Where the imagery and the map disagree, what reviewers decide, and the network that results."""

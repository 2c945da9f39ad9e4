"""Street maps from files and from Overpass, as one table of ways."""

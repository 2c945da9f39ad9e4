"""Files as containers: archives, layers, sheets and numbers. Nothing here knows what a street or an area is."""

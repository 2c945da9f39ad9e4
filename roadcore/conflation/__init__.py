"""`conflate`: a map is laid on the lines (`alignment`), set against them (`changes`), and added to (`joining`)."""

"""What is kept in an output folder."""

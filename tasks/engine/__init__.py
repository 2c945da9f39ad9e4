"""What makes a function a task: its cache, its progress, and where it runs. No stage's own work is here."""

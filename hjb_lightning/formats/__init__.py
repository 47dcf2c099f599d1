"""What is stored, and how older files are brought up to date."""

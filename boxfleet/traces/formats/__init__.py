"""Opening a user's files, and reading each format into batches of text cells."""

"""What an origin offers: titles, their files and chunks, and how they are listed and read."""

"""What a run comes to, as data and on the terminal."""

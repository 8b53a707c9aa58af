"""Running the roles for real: one in this process, or a whole fleet of child processes."""

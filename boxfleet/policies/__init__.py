"""Loading built-in and users' policies, and checking them."""

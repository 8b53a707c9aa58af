"""What the roles share: messages, catalogue, leases, limits and HTTP rules."""

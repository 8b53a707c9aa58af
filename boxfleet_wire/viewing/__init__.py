"""Following a player through a title. The tracker and the gateways go by these same rules."""

"""The tracker's sockets and clock: a thin shell that feeds the dispatcher and sends what it says."""

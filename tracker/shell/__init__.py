"""The tracker's sockets and clock: a thin shell that feeds the control plane and sends what it says."""

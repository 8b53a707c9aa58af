"""One control plane put together: its settings, its term as the active one, and what it hands on."""

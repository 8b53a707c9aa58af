"""The paper's experiments: what to run, running it, the saved data, and the figures drawn from that data."""

"""The viewer's side: a reader for programs, a gateway for stock players, and a load generator."""

"""The viewer's side: workloads, traces, the load generator and the gateway."""

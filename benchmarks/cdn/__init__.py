"""boxfleet against HAProxy and nginx: python -m benchmarks.cdn"""

"""boxfleet on emulated lines: python -m benchmarks.network"""

"""Each table and figure of the paper. Run: python -m benchmarks.paper"""

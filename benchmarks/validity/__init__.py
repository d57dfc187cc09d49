"""Do the p-values hold, and with what power? Run: python -m benchmarks.validity"""
